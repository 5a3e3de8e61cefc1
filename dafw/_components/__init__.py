"""What all components share: the base class, hooks, the registry and settings. It may import `_support`."""

from dafw._components.component import Component, brief, check_declarations, components_in, settings_of
from dafw._components.description import DESCRIPTION_VERSION, Holder, describe, digest, summary_of
from dafw._components.hooks import hookimpl
from dafw._components.migrations import migrated, require_same
from dafw._components.registry import catalogue, lookup, manager, registered, resolve, use_plugin
from dafw._components.settings import UnknownSetting, with_settings
from dafw._components.traits import declares, needs_no_copies
