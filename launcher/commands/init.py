import importlib.util
import shlex
from pathlib import Path

import click

from launcher import starter
from launcher.commands import options
from launcher.starter import fine_tuning
from zoma_node.errors import missing_extra


@click.command()
@click.argument("folder", type=options.PATH, default=".")
@click.option("--fine-tune", is_flag=True, help="Fine-tune a language model. The options below imply this.")
@click.option(
    "--text", "texts", type=options.PATH, multiple=True, help="A node's text file. Give one for each."
)
@click.option("--model", help=f"A name on Hugging Face, or a folder.  [default: {fine_tuning.MODEL}]")
@click.option("--lora", is_flag=True, help="Train a LoRA adapter in place of all weights.")
def init(folder: Path, fine_tune: bool, texts: tuple[Path, ...], model: str | None, lora: bool) -> None:
    """Write an experiment, a topology and data to start from."""
    fine_tune = bool(fine_tune or texts or model or lora)
    if fine_tune:
        written = starter.write_new(
            folder, fine_tuning.files(folder, texts, model or fine_tuning.MODEL, lora)
        )
    else:
        written = starter.write(folder)
    click.echo(f"Wrote {', '.join(map(str, written))}.")
    if fine_tune and not all(map(importlib.util.find_spec, fine_tuning.LIBRARIES)):
        click.echo(str(missing_extra("Running it", "finetune")))
    click.echo(f"Next: zoma run {shlex.quote(str(written[0]))}")
