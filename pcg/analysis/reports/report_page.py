"""The report as a page: the finding first, then the evidence."""

from pcg.analysis.reports.forecast import add_forecast
from pcg.analysis.reports.page import Page
from pcg.analysis.reports.report import Report
from pcg.analysis.reports.report_plots import report_figures
from pcg.analysis.reports.work import Axis


def report_page(report: Report, axis: Axis) -> Page:
    file = report.file
    page = Page("report", f"CG on {file.name}")
    page.paragraphs(report.findings, "finding")
    page.paragraphs([report.heading() + ".", *report.notes], "note")
    for table in report.tables():
        page.table(*table)
    for name, heading, guide, figure in report_figures(report, axis):
        page.heading(heading)
        page.paragraphs([guide], "note")
        page.figure(name, figure, heading)
    if report.forecast:
        page.heading("Forecast")
        add_forecast(page, report.forecast)
    versions = ", ".join(f"{name} {version}" for name, version in file.versions.items())
    page.paragraphs([f"From {file.path.name}: {file.kernels} kernels, {versions}."], "note")
    return page
