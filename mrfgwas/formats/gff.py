"""Genes from GTF and GFF3."""

import re
from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import unquote

from mrfgwas.errors import InputError
from mrfgwas.formats.text.rows import Row

END_OF_FEATURES = "##FASTA"

_GTF_ATTRIBUTE = re.compile(r'(\w+) +(?:"([^"]*)"|([^;\s]+))')
_GTF_GENE_ID = re.compile(r'\bgene_id +"?([^";]*)')
_GFF3_START = re.compile(r"[^\s=;]+=")
_CONTIG_TYPES = ("region", "chromosome", "scaffold", "supercontig")
_TRANSCRIPT_TYPES = ("mRNA", "transcript", "CDS")


class Feature(NamedTuple):
    chrom: str
    start: int
    end: int
    name: str
    id: str
    biotype: str


def is_feature(cells: list[str]) -> bool:
    return (
        len(cells) >= 9
        and cells[3].isdecimal()
        and cells[4].isdecimal()
        and cells[6] in ("+", "-", ".", "?")
        and cells[7] in (".", "0", "1", "2")
    )


def read_features(rows: Iterable[Row], source: str) -> tuple[list[Feature], dict[str, str]]:
    """Every gene row and, for a gene that has none, the span of each of its transcripts.

    Also the contig that each accession or other alias stands for.
    """
    genes: list[Feature] = []
    gene_ids: set[str] = set()
    gene_rows: set[str] = set()  # their GFF3 IDs, as a Parent names them
    spans: dict[tuple[str, str, str], Feature] = {}
    chromosomes: dict[str, str] = {}
    aliases: dict[str, str] = {}
    for row in rows:
        if row.is_comment or row.cells[0].startswith(("track ", "browser ")):
            continue
        if len(row.cells) < 9:
            raise _damaged(f"expected 9 fields, found {len(row.cells)}", source, row)
        chrom, _, kind, _, _, _, _, _, text = row.cells[:9]
        gtf_id = _GTF_GENE_ID.search(text) if "gene_id " in text else None
        is_gene = kind == "gene" or (kind.endswith("gene") and not _is_part_of(gene_rows, text))
        if gtf_id and text.count('"') % 2:
            raise _damaged("a quote is not closed", source, row)
        if not is_gene and (gtf_id[1] in gene_ids if gtf_id else "Parent=" in text):
            continue
        tags = _attributes(text)
        feature = _feature(chrom, *_span(row, source), tags)
        if is_gene:
            genes.append(feature)
            gene_ids.add(feature.id)
            gene_rows.add(tags.get("ID", ""))
        elif kind in _CONTIG_TYPES:
            aliases |= dict.fromkeys(filter(None, tags.get("Alias", "").split(",")), chrom)
            if tags.get("genome") == "mitochondrion":  # RefSeq's names for its accessions
                chromosomes[chrom] = "MT"
            elif tags.get("genome") == "chromosome" and "chromosome" in tags:
                chromosomes[chrom] = tags["chromosome"]
        elif feature.id and (gtf_id or kind in _TRANSCRIPT_TYPES):
            key = chrom, feature.id, tags.get("transcript_id", "")
            old = spans.get(key, feature)
            spans[key] = old._replace(
                start=min(old.start, feature.start), end=max(old.end, feature.end)
            )
    genes += [span for span in spans.values() if span.id not in gene_ids]
    genes = [gene._replace(chrom=chromosomes.get(gene.chrom, gene.chrom)) for gene in genes]
    return genes, {a: chromosomes.get(c, c) for a, c in aliases.items()} | chromosomes


def _is_part_of(gene_rows: set[str], text: str) -> bool:
    """A gene may be part of an operon. A "pseudogene" that is part of a gene is its transcript."""
    return "Parent=" in text and not gene_rows.isdisjoint(
        _attributes(text).get("Parent", "").split(",")
    )


def _span(row: Row, source: str) -> tuple[int, int]:
    start, end = (
        int(cell) if cell.isdecimal() and len(cell) < 16 else 0 for cell in row.cells[3:5]
    )
    if not 0 < start <= end:
        raise _damaged("expected a start, and an end that is not before it", source, row)
    return start, end


def _damaged(problem: str, source: str, row: Row) -> InputError:
    return InputError(f"{problem}. The file may be damaged; fetch it again.", source, row.line)


def _attributes(text: str) -> dict[str, str]:
    if _GFF3_START.match(text):
        pairs = (item.partition("=") for item in text.split(";"))
        return {key.strip(): unquote(value) for key, _, value in pairs}
    return {key: quoted or bare for key, quoted, bare in _GTF_ATTRIBUTE.findall(text)}


def _feature(chrom: str, start: int, end: int, tags: dict[str, str]) -> Feature:
    def first(*keys: str) -> str:
        return next((tags[key] for key in keys if tags.get(key)), "")

    gene_id = first("gene_id") or re.sub("^gene[:-]", "", first("ID"))
    biotype = first("gene_type", "gene_biotype", "biotype")
    return Feature(chrom, start, end, first("gene_name", "Name", "gene"), gene_id, biotype)
