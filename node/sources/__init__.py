"""Measurement sources. Each kind is imported only by a node that uses it."""

from node.config.sources import FileConfig, Measured
from node.sources.base import Source


def open_source(measured: Measured) -> Source:
    match measured.source:
        case None:
            from node.sources.inline import InlineSource

            return InlineSource(measured.lines)
        case FileConfig() as file:
            from node.sources.file import FileSource

            return FileSource(file)
