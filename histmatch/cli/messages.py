"""The library's messages speak of Python; here they speak of flags and of keys."""

import re

_READER = "decimal|encoding|sheet|separator|skip|names"
_COMMON = (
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
    (r"study\.(audit|advance|retry|revise)\b(\(\))?", r"`histmatch \1`"),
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
    (r"\b(strict|probe)=True", r"--\1"),
    (r"\bstochastic=True", "stochastic = true under [study]"),
    (r"\bvectorized=True", "vectorized = true"),
    (r"\b(max_runs|initial_runs|workers)=(\d+)", r"\1 = \2"),
    (r"\bmeasure='(\w+)'", r'measure = "\1"'),
    (r"\b(copy|folder)=(?=[ .])", r"the key \1"),
    (r"^n must", "-n must"),
)
_FLAGS = (
    (r"\bby_position(=True)?", "--by-position"),
    (r"\bignore_ids=True", "--ignore-ids"),
    (r"\bmissing=\[\]", "--no-missing"),
    (r"\bmissing=\[(.*?)\]", r"--missing=\1"),
    (r"\bnames=\[\.\.\.\]", "--names a,b,c"),
    (rf"\b({_READER})=('[^']*'|\d+)", r"--\1 \2"),
    (rf"(?<!-)\b({_READER}|inputs|missing)=(?![\w'])", r"--\1"),
)
_KEYS = (
    (rf"\b({_READER}|missing)=(?=['\[\d])", r"\1 = "),
    (rf"\b({_READER}|missing)=", r"the key \1"),
    (r"\b(\w*sd)= or (\w*variance)=", r"\1 or \2"),
    (r"\bpass (?=the key|\w+ = )", "add "),
    (r"\bPass (?=the key|\w+ = )", "Add "),
)


def reword(message: str, *, toml: bool = False) -> str:
    """Translate a message about a command's options or, with `toml`, about a problem file."""
    for pattern, replacement in (*_COMMON, *(_KEYS if toml else _FLAGS)):
        message = re.sub(pattern, replacement, message)
    return message
