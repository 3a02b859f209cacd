"""Save, load, pickle and copy results."""

import pickle
from os import PathLike
from pathlib import Path
from typing import IO, Any

from isoate._base.description import ModelDescription
from isoate._base.estimates import Estimates
from isoate._base.state import capture, restore
from isoate._util.files import write_whole
from isoate.exceptions import StorageError

File = str | PathLike[str] | IO[bytes]


class Saveable(Estimates):
    """Results whose pickle names only their public class and a plain state."""

    def save(self, fname: File) -> None:
        """Write the result, with the rows that it was fitted on, as a pickle.

        A write that fails leaves an existing file whole.

        Parameters
        ----------
        fname : path or binary file
            Where to write.
        """
        content = pickle.dumps(self, protocol=4)
        if isinstance(fname, str | PathLike):
            write_whole(fname, content)
        else:
            fname.write(content)

    @classmethod
    def load(cls, fname: File) -> Any:
        """Read a saved result. Loading a pickle runs code, so load only files that you trust.

        Parameters
        ----------
        fname : path or binary file
            What :meth:`save` or ``pickle`` wrote, with this release or an earlier one.

        Returns
        -------
        TreatmentEffectResults
            A result of the class that was saved.
        """
        if isinstance(fname, str | PathLike):
            content = Path(fname).expanduser().read_bytes()
        else:
            content = fname.read()
        try:
            loaded = pickle.loads(content)
        except StorageError:
            raise
        except (AttributeError, ImportError) as error:
            raise StorageError(
                f"{fname} names something that is not installed ({error}). If a newer isoate "
                "saved it, upgrade to open it."
            ) from None
        except Exception as error:  # a damaged pickle can raise almost anything
            raise StorageError(f"{fname} is not a saved result, or is damaged: {error}.") from None
        if not isinstance(loaded, Saveable):
            raise StorageError(f"{fname} holds a {type(loaded).__name__}, not an isoate result.")
        return loaded

    def __getstate__(self) -> dict[str, Any]:
        return capture(self._sample, self._fit, self._derived())

    def __setstate__(self, state: dict[str, Any]) -> None:
        sample, self._fit, derived = restore(state)
        self._model = ModelDescription(sample, self._fit.estimand)
        self.__dict__.update({f"_{name}": value for name, value in derived.items()})

    def __copy__(self) -> Any:
        # Nothing inside can be changed, so a copy shares it, and keeps local functions.
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return self.__copy__()

    def _derived(self) -> dict[str, Any]:
        """Return the values of private cached properties that belong in the state."""
        return {}
