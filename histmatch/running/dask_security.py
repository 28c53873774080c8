"""TLS for a Dask cluster, whose ports would otherwise run code for anyone who can reach them."""

import os
import shlex
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from histmatch._errors import InputError, MissingExtraError

if TYPE_CHECKING:
    from distributed import Security

_ROLES = ("client", "scheduler", "worker")


def credentials(own: dict[str, object], shared: Path, stack: ExitStack) -> "Security":
    """Return the user's TLS settings, completed with new credentials if they name none.

    `own` overrules Dask's configuration. New credentials lie in a private folder within `shared`
    until `stack` closes.
    """
    from distributed import Security

    security = Security(**own)
    if security.tls_ca_file or security.tls_scheduler_cert:
        return security
    try:
        temporary = Security.temporary()
    except ImportError:
        raise MissingExtraError("[cluster], for its TLS credentials,", "dask") from None
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix=".dask-tls-", dir=shared))
    if os.name == "posix" and os.stat(folder).st_mode & 0o077:
        raise InputError(
            f"the disk of {shared} cannot keep the cluster's key from other users. Name a folder "
            "on another shared disk as shared-temp-directory in dask-jobqueue's configuration."
        )
    certificate = _write_private(Path(folder, "certificate.pem"), temporary.tls_ca_file)
    key = _write_private(Path(folder, "key.pem"), temporary.tls_worker_key)
    security.tls_ca_file = certificate
    for role in _ROLES:
        setattr(security, f"tls_{role}_cert", certificate)
        setattr(security, f"tls_{role}_key", key)
    return security


def _write_private(path: Path, text: str) -> str:
    path.touch(0o600, exist_ok=False)
    path.write_text(text, "ascii")
    return str(path.absolute())


def as_configuration(security: "Security") -> dict[str, object]:
    """Return the entries of Dask's configuration that make a cluster require this TLS."""
    entries: dict[str, object] = {
        "distributed.comm.require-encryption": True,
        "distributed.comm.tls.ca-file": security.tls_ca_file,
        "distributed.comm.tls.ciphers": security.tls_ciphers,
    }
    for role in _ROLES:
        files = security.get_tls_config_for_role(role)
        entries[f"distributed.comm.tls.{role}.cert"] = files["cert"]
        entries[f"distributed.comm.tls.{role}.key"] = files["key"]
    return entries


def as_worker_arguments(security: "Security") -> list[str]:
    """Return the words that name a worker's files. dask-jobqueue would leave them unquoted."""
    files = security.get_tls_config_for_role("worker")
    words = []
    for option in ("ca-file", "cert", "key"):
        if path := files[option.replace("-", "_")]:
            words += [f"--tls-{option}", shlex.quote(path)]
    return words
