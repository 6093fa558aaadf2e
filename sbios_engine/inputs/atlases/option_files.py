"""The files behind an option, so that a change in any of them can be noticed."""

from pathlib import Path

from sbios_engine.inputs.atlases.region_names import name_files_of
from sbios_engine.inputs.images.files import Unreadable, image_suffix, is_gifti, locate
from sbios_engine.inputs.images.selectors import spellings, split_selector
from sbios_engine.inputs.tables.table import expand_home
from sbios_engine.scope import Scope


def option_files(name: str, text: str, scope: Scope, region_names: bool = False) -> list[Path]:
    """Each file that the option `name` reads when it is given as `text`, left before right.

    That covers {hemi}, LEFT,RIGHT, a selector, an extension that was left off, and an image of several files.
    `region_names` adds the files beside an atlas of volumes that may name its regions.
    """
    files: list[Path] = []
    bare = text if name == "labels" else split_selector(text)[0]
    for path in (expand_home(one).absolute() for choice in spellings(bare) for one in choice):
        if not scope.allows(path):
            continue
        try:
            own = locate(path, scope, name)
        except Unreadable:  # not an image, as a mesh, an annotation or a list of names is not
            own = (path,) if path.is_file() else ()
        files += own
        if region_names and own and image_suffix(own[0].name) and not is_gifti(own[0]):
            files += name_files_of(own[0], scope)
    return list(dict.fromkeys(files))
