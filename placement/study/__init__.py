"""Seeded sweeps over random problems: the paper's experiments, and your own."""

from placement.study.loading import load_studies
from placement.study.report import write_report
from placement.study.running import run_studies
from placement.study.trial import StudyError

__all__ = ["StudyError", "load_studies", "run_studies", "write_report"]
