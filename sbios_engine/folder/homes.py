"""Where each exposure's files lie in a run's folder, and in a download of all of them."""

from sbios_engine.result.maps import file_stem
from sbios_engine.result.result import Result


def home_of(result: Result) -> str:
    """The first exposure's is the folder itself."""
    return f"exposures/{file_stem(result.exposure, result.exposure_name)}" if result.exposure else "."


def joint_home_of(result: Result) -> str:
    return f"joint/{file_stem(result.exposure, result.exposure_name)}"


def at_home(result: Result, name: str) -> str:
    return f"{home_of(result)}/{name}".removeprefix("./")


def all_files(result: Result) -> dict[str, bytes]:
    """The maps and tables of every joint test and exposure."""
    files: dict[str, bytes] = {}
    for one in result.joint_tests:
        files |= {f"{joint_home_of(one)}/{name}": data for name, data in one.files().items()}
    for one in result.each_exposure:
        files |= {at_home(one, name): data for name, data in one.files().items()}
    return files
