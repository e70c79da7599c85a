# snakemake --cores 8 --configfile study.yaml [--config results=DIR]
import json
from pathlib import Path

from ctebd.cli.workflow import Run

RUN = Run.of_snakefile(workflow.configfiles, config, Path(workflow.basedir, "config", "quick.yaml"))
ALL_CORES = 10_000  # Snakemake lowers a rule's threads to --cores


report: "workflow/report/workflow.rst"


rule all:
    input:
        str(RUN.folder.page),
        # Where it has no record of an earlier run, Snakemake would not miss this beside a page that exists.
        str(RUN.receipts / "sweeps"),


include: "workflow/rules/sweeps.smk"
include: "workflow/rules/reports.smk"


onstart:
    RUN.begin(on_this_machine=workflow.local_exec)


onsuccess:
    RUN.conclude()


onerror:
    RUN.break_off()
