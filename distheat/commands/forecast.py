"""`distheat forecast` and `distheat export`: one path from members to a Dataset, which needs no Ray.

A source yields batches, the study's postprocessor turns them into probabilities, and those become a Dataset.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from distheat.commands.forecast_network import NetworkSource
from distheat.commands.forecast_scored import ScoredSource
from distheat.core.errors import UserError
from distheat.core.redaction import redact
from distheat.core.storage import Folder
from distheat.data.ensemble_files.new_start import LATEST, parse_start
from distheat.methods.user import method_among
from distheat.postprocess.fallbacks import site_notes
from distheat.postprocess.postprocessor import Postprocessor, Probabilities
from distheat.report.forecast.dataset import forecast_dataset, test_period_datasets
from distheat.report.forecast.files import Destination
from distheat.report.forecast.product import Product, Subject
from distheat.report.forecast.trust import Trust
from distheat.report.labels import PAPERS_METHOD, lookup, of_kind
from distheat.runs.migrations.evaluation import lacked_history, method_scores
from distheat.runs.outputs import open_postprocessor, read_site_skill
from distheat.runs.record import STAGES, RunRecord
from distheat.runs.results import read_results
from distheat.runtime.progress import Display
from distheat.settings.loading import load_settings
from distheat.settings.methods import METHODS

_OWN_FOLDERS = (*STAGES, "climate", "linear", "search", "results", "inputs", "logs")


@dataclass(frozen=True)
class Request:
    """The arguments that say which files to read, how, and by which method.

    Attributes:
        sources: The ensemble, or the network's input days. By default, the folder's own.
        obs: The observations of an ensemble.
        overrides: `key=value` settings: those of `data` on how to read the files, and `evaluate.methods`.
        method: A method's name, its code as FILE.py:name, or the function or class itself.
        network: The code of the run's network, as FILE.py:Class.
    """

    sources: Sequence[str] = ()
    obs: Sequence[str] = ()
    overrides: Sequence[str] = ()
    method: str | Callable[..., Any] | None = None
    network: str | None = None


class Issuer:
    """A finished `run` or `score`, with the method to apply and the source of members to apply it to."""

    def __init__(self, folder: Folder, request: Request) -> None:
        if "" in (*request.sources, *request.obs):
            raise UserError("The name of a file is empty. Check the command, and any shell variable in it.")
        is_scored = RunRecord.existing(folder).kind == "score"
        named = [setting for setting in request.overrides if setting.strip().startswith("evaluate.methods")]
        reading = [setting for setting in request.overrides if setting not in named]
        if is_scored and request.network:
            raise UserError(f"--network is for a folder of `run`, and {folder} is one of `score`. Remove it.")
        if not is_scored and (request.obs or reading):
            raise UserError(
                f"{'--obs' if request.obs else repr(redact(reading[0]))} is for a folder of `score`, and "
                f"{folder} is one of `run`. Remove it; the network reads all that it needs from one source."
            )
        post = open_postprocessor(folder)
        self.folder, self.results = folder, read_results(folder)
        advised = lookup(self.results.summary, "advice", "method") if is_scored else None
        post, self.method = self._choose(post, request.method, named, advised or PAPERS_METHOD)
        self.source = (
            ScoredSource(folder, post, request.sources, request.obs, reading)
            if is_scored
            else NetworkSource(folder, post, request.sources, request.network)
        )

    def destination(self, out: str) -> Destination:
        """The file `out`, unless it lies among the inputs or the folder's own outputs."""
        own = {(self.folder / name).url: "the study's own files" for name in _OWN_FOLDERS}
        return Destination.of(out, self.source.inputs | own)

    def forecast(self, date: str = LATEST) -> tuple[Product, xr.Dataset]:
        """The forecast from one start. No observation plays a part unless it was complete before then."""
        if date != LATEST:
            parse_start(date)  # a mistake is found before any file is read
        subject, batch, recent = self.source.new_start(date, self.method)
        probabilities = self.source.post.predict(self.method, batch, recent)
        warnings = (*subject.warnings, *probabilities.notes, *self._cautions(subject, probabilities))
        product = self._product(replace(subject, warnings=warnings))
        dataset = forecast_dataset(product, probabilities)
        if np.isnan(dataset["probability"].values).all():
            raise UserError(f"No case has a probability. {' '.join(product.warnings)}")
        return product, dataset

    def export(self) -> tuple[Product, Iterator[xr.Dataset]]:
        """The cases of the test period. The members are read, or made, again, a few starts at a time."""
        subject, cases = self.source.test_period([self.method])
        post = self.source.post
        if post.history_days(self.method) and lacked_history(self.results, post.study, cases):
            warning = (
                "An earlier release made this folder's tables, without the recent errors from before the "
                "test period that these cases use. Run the command that made it again: it trains nothing."
            )
            subject = replace(subject, warnings=(*subject.warnings, warning))
        product = self._product(subject)

        def pieces() -> Iterator[xr.Dataset]:
            done, has_cases = 0, False
            probabilities = post.test_probabilities(self.method, cases)
            with Display().bar(
                "Exporting starts", len(post.study.judged_starts(cases.starts("test")))
            ) as update:
                for piece in test_period_datasets(product, probabilities):
                    yield piece
                    has_cases |= bool(np.isfinite(piece["probability"].values).any())
                    update(done := done + piece.sizes["start"])
            if not has_cases:
                raise UserError("These files hold no case of the test period. Give those that were scored.")

        return product, pieces()

    def _cautions(self, subject: Subject, probabilities: Probabilities) -> Iterator[str]:
        """Warnings of the sites and the days of a forecast that the study says little about."""
        post, places = self.source.post, subject.places
        names = None if places.names is None else places.names.tolist()
        yield from site_notes(post, np.isfinite(probabilities.mean).any(axis=(0, 1)), names)
        if not (inside := post.study.in_months(probabilities.starts, subject.leads.tolist())).all():
            yield (
                f"The study was fitted and judged only in the months {list(post.study.evaluate.months)} "
                f"(evaluate.months), and {np.count_nonzero(~inside)} of this forecast's {inside.size} leads "
                "lie outside them. Those probabilities are unverified, and are not marked as skilful."
            )

    def _product(self, subject: Subject) -> Product:
        study = self.source.post.study
        return Product(
            **vars(replace(subject, warnings=tuple(dict.fromkeys(subject.warnings)))),
            method=self.method,
            event=study.event_settings,
            quantiles=study.quantiles,
            scores=method_scores(self.results, self.method),
            run=str(self.folder),
            trust=Trust.of(self.results, study, partial(read_site_skill, self.folder)),
        )

    def _choose(
        self, post: Postprocessor, method: str | Callable[..., Any] | None, named: list[str], default: str
    ) -> tuple[Postprocessor, str]:
        """A postprocessor that can apply the method, and its name. Only code that the user names is run."""
        references = load_settings(None, named).evaluate.methods
        if method is None and references:
            raise UserError(
                f"The code of a method is named, but not chosen. Add --method {next(iter(references))}."
            )
        method = default if method is None else method
        code: str | Callable[..., Any] = method
        if not isinstance(method, str):
            name = getattr(method, "__name__", "yours")
        elif method in references:
            name, code = method, references[method]
        elif method in of_kind(self.results, "user"):
            raise UserError(
                f"{method!r} is a method of your own, and code that a folder names is never run unasked. If "
                "you have that code and trust it, name it with --method FILE.py:name."
            )
        elif ":" in method:
            name = method.rpartition(":")[2]
        else:
            post.require(method)
            return post, method
        if name in METHODS and name not in references:  # a function may be called `mean`
            name = f"my_{name}"
        known, study = [own.fingerprint for own in post.own_methods.values()], post.study
        shape = study.layout.members, study.leads, study.layout.sites
        return post.with_code(method_among(known, name, code, study.asked_quantiles, *shape))
