"""Draws that an earlier release stored with another meaning, brought to today's as they are read."""

import torch

from pyro_sshmc.messages import quoted
from pyro_sshmc.model import Posterior, Target
from pyro_sshmc.runs.checkpoints.folder import Checkpoint
from pyro_sshmc.runs.checkpoints.progress import Recorded
from pyro_sshmc.sampler.compilation import MODEL_LOCK

NOTE = "unconstrained"
"""For each batch, how many of its first draws are of the earlier kind."""


@torch.no_grad()
def constrain_stepwise(checkpoint: Checkpoint, record: Recorded, target: Target) -> None:
    """A manifest with no list ``constrained`` has unconstrained values for a support that moves in steps."""
    assert checkpoint.manifest is not None
    if "constrained" in checkpoint.manifest or not isinstance(target, Posterior):
        return
    layout = record.layout
    if not (names := target.structure.stepwise.intersection(layout.names)):
        return
    if layout.names != target.layout.names:
        raise checkpoint.refuse(
            f"the support of site {quoted(sorted(names), 3)} depends on latent values, and the release that "
            "wrote it kept too few sites to give its draws"
        )
    kept = [progress.kept for progress in record.progress]
    counts = checkpoint.note(NOTE, list(map(min, kept, checkpoint.note(NOTE) or kept)))
    for batch, count in enumerate(counts):
        for row in (row for rows in record.rows(batch)[:count] for row in rows):
            stored = layout.unpack(row[: layout.size])
            with MODEL_LOCK:
                values = target.visit(
                    lambda prior, own=stored: (  # type: ignore[misc]
                        prior.transform.inv
                        if target.sites[prior.name].moving_support and prior.name not in names
                        else torch.clone
                    )(own[prior.name].to(target.like))
                )
            for name in names:
                stored[name].copy_(values[name])
