rule sweeps:
    """Compute the missing points of all sweeps on one Dask cluster, and write each sweep's Zarr store."""
    output:
        touch(str(RUN.receipts / "sweeps")),
    log:
        str(RUN.folder.logs / "sweeps.log"),
    threads: ALL_CORES
    params:
        step=RUN.step,
        results=lambda wildcards, output: RUN.folder.root,
        study=lambda wildcards, output: RUN.study_file,
        resources=lambda wildcards, resources: json.dumps(dict(resources.items()), default=str),
    shell:
        "exec {params.step} sweeps --results={params.results:q} --log={log:q}"
        " --study={params.study:q} --cores={threads} --resources={params.resources:q}"
