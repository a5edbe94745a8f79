"""Genotype files that are not read: which format each is, and a way to convert it."""

import os
import re
import shlex
import warnings
from collections.abc import Callable, Collection
from contextlib import closing
from itertools import islice
from typing import NamedTuple

from ..tables.cells import MISSING, TableOptions, is_id_name, is_numeric
from ..tables.sheets import kind_of
from ..tables.text import read_lines

_LINES, _CHARACTERS, _CELLS = 30, 2**16, 200
"""How much of a file is looked at."""
_VCF = ("VCF under a name that does not say so", "cp FILE cohort.vcf")
_BY_SUFFIX = {
    (".gen",): ("an Oxford .gen file", "plink2 --gen FILE ref-first --sample SAMPLES.sample --make-pgen --out cohort"),
    (".haps",): ("Oxford haplotypes", "plink2 --haps FILE ref-first --sample SAMPLES.sample --make-pgen --out cohort"),
    (".vcz.zip", ".zarr.zip"): ("a zipped Zarr store", "unzip FILE -d FOLDER"),
    (".ped", ".map"): ("PLINK text", "plink2 --pedmap PREFIX --make-bed --out cohort"),
    (".tped", ".tfam"): ("transposed PLINK text", "plink2 --tfile PREFIX --make-bed --out cohort"),
    (".012",): (
        "the output of vcftools --012, whose IDs are in other files and whose -1 is a missing call",
        r"""(awk 'BEGIN{printf "IID"} {printf "\t%s:%s",$1,$2} END{print ""}' FILE.pos; """
        "cut -f2- FILE | sed s/-1/NA/g | paste FILE.indv -) > calls.tsv",
    ),
}
_TO_BED = "--allow-extra-chr --make-bed --out cohort"
_VARIANT_NAME = re.compile(r"(snp|marker|variant|rs|locus|probeset)s?(id|name)?")
_ABOUT_A_VARIANT = re.compile(r"chr(om(osome)?)?|pos(ition)?|bp|cm|ref|alt|a[012]|alleles?[12ab]?|strand")
_VARIANT_ID = re.compile(r"rs\d+|(chr)?(\d{1,2}|[XY]):\d{3,}([:_].*)?|AX-\d+|S\d{1,2}[ABD]?_\d{4,}")
_ALLELE = re.compile(r"[ACGT]+|[BDI]")
_TWO_LETTERS = re.compile(r"[ACGTBDI][/|:_ ]?[ACGTBDI]")
_OTHER_CALL = re.compile(r"[ABCGHTRYSWKM]|[ACGT]{20,}|\d([/|]\d)+")


class _Start(NamedTuple):
    """The first lines of a file, and their first cells without the columns that the user has named."""

    lines: list[str]
    separator: str
    rows: list[list[str]]
    has_named_ids: bool

    @property
    def header(self) -> list[str]:
        return [re.sub(r"[\W_]", "", cell).lower() for cell in self.rows[0]]

    @property
    def awk(self) -> str:
        return "awk" if self.separator == " " else f"awk -F'{self.escaped}'"

    @property
    def escaped(self) -> str:
        return self.separator.replace("\t", r"\t")

    def mostly(self, pattern: re.Pattern[str], columns: slice) -> bool:
        cells = [cell for row in self.rows[1:] for cell in row[columns] if cell not in MISSING]
        return sum(bool(pattern.fullmatch(cell)) for cell in cells) > len(cells) / 2


Finding = tuple[str, str] | None
"""What a file is, and the commands that convert it."""


def refuse_by_name(path: str) -> None:
    name = re.sub(r"\.(b?gz|zst)$", "", path.lower())
    for suffixes, finding in _BY_SUFFIX.items():
        if name.endswith(suffixes):
            raise _refusal(path, *finding)


def refuse_by_content(path: str, options: TableOptions, aside: Collection[str] = ()) -> None:
    """`aside` are columns that hold no features."""
    try:
        start = _read_start(path, options, aside)
    except (ValueError, ImportError):  # no text at all, which is for the caller to say
        return
    for recognise in _LAYOUTS if len(start.rows) > 1 else ():
        if finding := recognise(start):
            raise _refusal(path, *finding)


def _refusal(path: str, what: str, route: str) -> ValueError:
    plain, first = path, "Convert it first"
    if kind_of(path):
        plain, first = f"{os.path.splitext(path)[0]}.tsv", "Save it as tab-separated text, and convert that"
    elif path.endswith((".gz", ".bz2", ".xz", ".zst")) and not route.startswith("plink2"):
        plain, first = os.path.splitext(path)[0], "Unpack it, and convert that"
    route = route.replace("FILE", shlex.quote(plain))
    return ValueError(f"{path} is not read directly: it is {what}. {first}: {route}")


def _read_start(path: str, options: TableOptions, aside: Collection[str]) -> _Start:
    with closing(read_lines(path, options.encoding)) as source, warnings.catch_warnings(action="ignore"):  # type: ignore[type-var]
        lines = [line[:_CHARACTERS].rstrip("\r\n") for line in islice(source, _LINES)]
    filled = [line for line in lines if line.strip()]
    separator = next((mark for mark in "\t;," if filled and mark in filled[-1]), " ")
    split = (line.split(None if separator == " " else separator, _CELLS)[:_CELLS] for line in filled)
    rows = [[cell.strip('" ') for cell in cells] for cells in split]
    if len(rows) > 1 and len(rows[0]) == len(rows[1]) - 1:
        rows[0].insert(0, "")
    header = rows[0] if rows else []
    named = {j for j, name in enumerate(header) if name in aside or (j and name == options.id_column)}
    rows = [kept for row in rows if (kept := [cell for j, cell in enumerate(row) if j not in named])]
    return _Start(lines, separator, rows, options.id_column in header)


def _vcf(start: _Start) -> Finding:
    return _VCF if start.lines[0].startswith("##fileformat=VCF") else None


def _final_report(start: _Start) -> Finding:
    for above, line in enumerate(start.lines):
        if "SNP Name" in line and "Sample ID" in line:
            return "an Illumina final report, with a row for each call", (
                f"""python -c "import pandas, sys; t = pandas.read_csv(sys.argv[1], sep='{start.escaped}', """
                f"skiprows={above}, dtype=str).set_index(['Sample ID', 'SNP Name']).filter(like='Allele'); "
                """(t.iloc[:, 0] + t.iloc[:, 1]).unstack().to_csv('letters.csv')" FILE """
                "makes a table of letters, for which convert names the last step"
            )
    if start.rows[0][0] == "[Header]":
        return "an Illumina final report", "export it from GenomeStudio with the columns SNP Name and Sample ID"
    return None


def _hapmap(start: _Start) -> Finding:
    if start.header[1:4] != ["alleles", "chrom", "pos"] or len(start.header) < 12:
        return None
    if not any(start.mostly(call, slice(11, None)) for call in (_TWO_LETTERS, _OTHER_CALL)):
        return "a numeric HapMap file, with a row for each variant", _transposing(start, 10)
    return "a HapMap file, with a row for each variant", (
        f"""{start.awk} '{{sub(/\\r/,"")}} NR==1{{for(i=12;i<=NF;i++)print 0,$i,0,0,0,-9 >"calls.tfam"; next}} """
        """{printf "%s %s 0 %s",$3,$1,$4; for(i=12;i<=NF;i++){c=$i~/^[RYSWKM0]$/?$2:$i; if(c~/N|^$/)c=0; """
        """printf " %s %s",substr(c,1,1),substr(c,length(c))} print ""}' FILE > calls.tped; """
        f"plink2 --tfile calls {_TO_BED}"
    )


def _traw(start: _Start) -> Finding:
    if start.header[:5] != ["chr", "snp", "cm", "pos", "counted"]:
        return None
    return "a PLINK .traw file, with a row for each variant", (
        "plink2 --import-dosage FILE skip0=1 skip1=2 id-delim=_ chr-col-num=1 pos-col-num=4 ref-first "
        "--psam SAMPLES.fam --make-pgen --out cohort"
    )


def _bimbam(start: _Start) -> Finding:
    if not all(row[3:] and all(map(_ALLELE.fullmatch, row[1:3])) and is_numeric(row[3]) for row in start.rows):
        return None
    return "a BIMBAM file of mean genotypes, with a row for each variant and no sample IDs", (
        "tr , ' ' < FILE > dosages.txt; "
        "plink2 --import-dosage dosages.txt noheader format=1 --psam SAMPLES.fam --make-pgen --out cohort"
    )


def _digits(start: _Start) -> Finding:
    """No measurement is that long, begins with 0, or has only the digits 0, 1 and 2 in many rows."""
    runs = [row[-1] for row in start.rows[1:]]
    if not all(re.fullmatch(r"[0-59]{4,}", run) for run in runs) or is_id_name(start.rows[0][-1]):
        return None
    lengths, only_calls = set(map(len, runs)), len(set(runs)) > 10 and set("".join(runs)) <= set("012")
    if min(lengths) <= 15 and not (len(lengths) == 1 and (only_calls or any(run[0] == "0" for run in runs))):
        return None
    if len(start.rows[-1]) == 1:
        return "digits without separators or IDs, like EIGENSTRAT's .geno", (
            "sed 's/./& /g' FILE > calls.txt, and transpose that if it has a row for each variant"
        )
    header_lines = int(not start.rows[0][-1].isdecimal())
    return "a digit for each marker without separators, as BLUPF90 has it", (
        f"""{start.awk} 'NR>{header_lines}{{gsub(/[0-9]/," &",$NF); print $(NF-1),$NF}}' FILE > calls.txt, """
        "and name any code for a missing call (--missing 5)"
    )


def _variants_in_rows(start: _Start) -> Finding:
    header = start.header
    if start.has_named_ids or (is_id_name(header[0]) and header[0] != "id") or header[0] == "fid":
        return None
    about = [j for j, name in enumerate(header[:8]) if _ABOUT_A_VARIANT.fullmatch(name)]
    is_placed = any(name.startswith("chr") for name in header[:8]) and len(about) > 1
    if not (is_placed or _VARIANT_NAME.fullmatch(header[0]) or start.mostly(_VARIANT_ID, slice(1))):
        return None
    ids = next((j for j, name in enumerate(header[:8]) if name == "id" or _VARIANT_NAME.fullmatch(name)), 0)
    what = "a table with a row for each variant (if its rows are samples, name their column with --id-column)"
    return what, _transposing(start, max([ids, *about]), ids)


def _transposing(start: _Start, annotations: int, ids: int = 0) -> str:
    separator = r"\\\\s+" if start.separator == " " else start.escaped
    return (
        f"""python -c "import pandas, sys; pandas.read_csv(sys.argv[1], sep='{separator}', index_col={ids}, """
        f"""dtype=str).iloc[:, {annotations}:].T.to_csv('transposed.csv', index_label='IID')" FILE"""
    )


def _letters(start: _Start) -> Finding:
    first = 2 if start.header[0] == "fid" else 1
    if start.mostly(_TWO_LETTERS, slice(first, None)) and not is_id_name(start.rows[0][-1]):
        return "a table of genotypes as letters, such as AG or A/G", (
            f"""{start.awk} '{{gsub(/["\\r]/,"")}} NR==1{{for(i={first + 1};i<=NF;i++)print 0,$i,0,i >"calls.map"; """
            f"""next}} {{printf "0 %s 0 0 0 -9",${first}; for(i={first + 1};i<=NF;i++){{c=$i; gsub(/[^A-Z]/,"",c); """
            """printf " %s",c~/^[^N][^N]$/?c:"00"} print ""}' FILE > calls.ped; """
            f"plink2 --pedmap calls {_TO_BED}"
        )
    if start.mostly(_OTHER_CALL, slice(first, None)) and not is_id_name(start.rows[0][-1]):
        return "a table of genotypes as letters or pairs of alleles, such as A, H, B or 0/1", (
            "write each call as the number of copies of one allele (0, 1 or 2), in a column for each marker, "
            "and NA for a missing one"
        )
    return None


_LAYOUTS: tuple[Callable[[_Start], Finding], ...] = (
    _vcf, _final_report, _hapmap, _traw, _bimbam, _digits, _variants_in_rows, _letters,
)  # fmt: skip
