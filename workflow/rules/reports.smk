SWEEP_OPTIONS = [f"--sweep={name}" for name in RUN.sweeps]


rule reports:
    """Draw the reports that each sweep's axes allow. One job draws them all, to load the libraries once."""
    input:
        rules.sweeps.output,
    output:
        [
            report(
                directory(str(RUN.folder.reports(name))),
                patterns=["{report}.png", "{report}.csv"],
                caption="../report/sweep.rst",
                category=name,
            )
            for name in RUN.sweeps
        ],
    log:
        str(RUN.folder.logs / "reports.log"),
    threads: ALL_CORES
    params:
        step=RUN.step,
        results=lambda wildcards, output: RUN.folder.root,
        sweeps=SWEEP_OPTIONS,
    shell:
        "exec {params.step} reports --results={params.results:q} --log={log:q} --cores={threads} {params.sweeps:q}"


rule figures:
    """Draw the paper's figures. They are kept in git, so they are no outputs for Snakemake to delete."""
    input:
        rules.sweeps.output,
    output:
        touch(str(RUN.receipts / "figures")),
    log:
        str(RUN.folder.logs / "figures.log"),
    params:
        step=RUN.step,
        results=lambda wildcards, output: RUN.folder.root,
        sweeps=SWEEP_OPTIONS,
        figures=RUN.figures or "",
    shell:
        "exec {params.step} figures --results={params.results:q} --log={log:q}"
        " --figures={params.figures:q} {params.sweeps:q}"


rule page:
    """Put every report on one self-contained page."""
    input:
        rules.reports.output,
        rules.figures.output if RUN.figures else [],
    output:
        report(str(RUN.folder.page), caption="../report/page.rst", category="All on one page"),
    log:
        str(RUN.folder.logs / "page.log"),
    params:
        step=RUN.step,
        results=lambda wildcards, output: RUN.folder.root,
        sweeps=SWEEP_OPTIONS,
        figures=RUN.figures or "",
    shell:
        "exec {params.step} page --results={params.results:q} --log={log:q}"
        " --figures={params.figures:q} {params.sweeps:q}"
