"""The library's messages speak of Python; here they speak of flags and of keys."""

import re
from collections.abc import Callable

Rules = tuple[tuple[str, str | Callable[[re.Match[str]], str]], ...]

# A run's own error comes last in a message, after one of these.
_OWN_ERROR = re.compile(
    r"(?:\bfailed|\bof them) with: |\bRun \d+, at \{.*?\}: |does not fit the targets: |\n\n"
)
# Quotes hold a user's names and cells, unless they follow a keyword of ours.
_QUOTED = re.compile(r"""\w=\[?'[^']*'|(?<!\w)('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")""")

_HIDDEN = "\ufdd0\ufdd1\ufdd2\ufdd3"  # code points that Unicode keeps out of texts
_READER = "decimal|encoding|sheet|separator|skip|names"
_COMMON: Rules = (
    (
        r"Call run\(simulator\), or tell\(results\) and then advance\(\)",
        "Use `histmatch run`, or `histmatch tell` and then `histmatch advance`",
    ),
    (
        r"Call run\(simulator\), or ask\(n\) and then tell\(results\)",
        "Use `histmatch run`, or `histmatch ask` and then `histmatch tell`",
    ),
    (r"ask\(n, probe=True\)", "`histmatch ask --probe`"),
    (r"with ask\(n\)", "with `histmatch ask`"),
    (r"\bstudy\.revise\(space=.*?\)", "`histmatch revise` after editing the problem file"),
    (
        r"\bstudy\.(withdraw|restore)\(\[?([\d, ]+)\]?\)",
        lambda call: f"`histmatch {call[1]} {' '.join(call[2].replace(',', ' ').split())}`",
    ),
    (r"\b(?:study\.)?tell\((?:\w+, |\.\.\., )?replace=True\)", "`histmatch tell --replace`"),
    (r"\brun\(missing=(\[.*?\])\)", r"missing = \1 under [run]"),
    (r"study\.(audit|advance|retry|revise|withdraw|restore)\b(\(\))?", r"`histmatch \1`"),
    (r"\bCall refine\(simulator\)", "Add --refine 20"),
    (r"advance the study", "run `histmatch advance`"),
    (r"wave\.validation", "`histmatch status --validation`"),
    (r"from run_details", "from `histmatch export --details`"),
    (
        r"Pass it again: Study\.open\(path, constraint=\.\.\.\)",
        "Name the problem file with --file, or continue in Python",
    ),
    (r"Pass it again: Study\.open\(.*?\)|pass space= again", "Continue in Python"),
    (r"load it yourself and pass a DataFrame", "save its table as CSV"),
    (r"a column or an index named", "a column named"),
    (r", or run it in threads with executor=ThreadPoolExecutor\(n\)", ""),
    (r"Target\(value, sd=\.\.\.\)", "value and sd"),
    (r"; see Target\.above and Target\.below", "; for a limit, give low or high"),
    (r"give \(low, high\)", "give the lower one first"),
    (r"\bLogUniform needs", 'kind = "log" needs'),
    (r"\bInteger needs", 'kind = "integer" needs'),
    (r"\bCategorical needs", "choices needs"),
    (r"hm\.emulators\.TorchProcess", 'kind = "TorchProcess" under [emulator]'),
    (r"\b(strict|probe|replace|overlap|coarse)=True", r"--\1"),
    (r"\b(stochastic|timeouts_rule_out)=True", r"\1 = true under [study]"),
    (r"\bvectorized=True", "vectorized = true"),
    (r"\b(max_runs|initial_runs|workers)=(\d+)", r"\1 = \2"),
    (r"\bmeasure='(\w+)'", r'measure = "\1"'),
    (r"\b(copy|folder)=(?=[ .])", r"the key \1"),
    (r"^coarse_cost ", "cost under [coarse] "),
    (r"^n must", "-n must"),
)
_FLAGS: Rules = (
    (r"\bby_position(=True)?", "--by-position"),
    (r"\bignore_ids=True", "--ignore-ids"),
    (r"\btranspose=True", "--transpose"),
    (r"\bcount_from=(\d?)", lambda found: f"--count-from {found[1]}".rstrip()),
    (r"\binput_names=(\[\.\.\.\])?", lambda found: "--input-names" + " a,b,c" * bool(found[1])),
    (r"\brename=\{'([^']*)': '([^']*)'\}", r"--rename '\1=\2'"),
    (r"\bnames=\['run', 'value'\]", "--names run,value"),
    (r"\bmissing=\[\]", "--no-missing"),
    (r"\bmissing=\[(.*?)\]", r"--missing=\1"),
    (r"\bnames=\[\.\.\.\]", "--names a,b,c"),
    (rf"\b({_READER}|on)=('[^']*'|\d+)", r"--\1 \2"),
    (rf"(?<!-)\b({_READER}|inputs|missing|failed)=(?![\w'])", r"--\1"),
)
_KEYS: Rules = (
    (rf"\b({_READER}|missing)=(?=['\[\d])", r"\1 = "),
    (rf"\b({_READER}|missing)=", r"the key \1"),
    (r"\btranspose=True", "transpose = true"),
    (r"\b(\w*sd)= or (\w*variance)=", r"\1 or \2"),
    (r"\bpass (?=the key|\w+ = )", "add "),
    (r"\bPass (?=the key|\w+ = )", "Add "),
)


def reword(message: str, *, toml: bool = False) -> str:
    """Translate a message about a command's options or, with `toml`, about a problem file.

    What it quotes of the user's files, and of their simulator's errors, stays as it is.
    """
    own = _OWN_ERROR.search(message)
    ours, theirs = (message[: own.start()], message[own.start() :]) if own else (message, "")
    # The rules match on punctuation, so in quotations it is hidden from them.
    hide = str.maketrans("= (.", _HIDDEN)
    show = str.maketrans(_HIDDEN, "= (.")
    ours = _QUOTED.sub(lambda found: found[0].translate(hide) if found[1] else found[0], ours)
    for pattern, replacement in (*_COMMON, *(_KEYS if toml else _FLAGS)):
        ours = re.sub(pattern, replacement, ours)
    return ours.translate(show) + theirs
