"""The name under which a library exports a function."""

from __future__ import annotations

import re
from collections.abc import Sequence

from gefunc_py.model.names import UniqueNames

ENTRY_POINTS = ("xcreate", "xfree", "libinit", "querylibrary")

# A library that defined one of these would call the user's function in place of the system's.
_MATHEMATICS = """a?(sin|cos|tan)h? atan2 sincos exp(2|10|m1)? log(2|10|1p|b)? ilogb pow sqrt cbrt hypot
    erfc? [lt]gamma ceil floor trunc l{0,2}(round|rint) roundeven nearbyint fabs fmod remainder remquo modf
    frexp ldexp scalbl?n copysign nextafter fdim fmax fmin fma"""
_SYSTEM = r"""(m|c|re)alloc aligned_alloc free abort _?exit atexit getenv getcwd (new|use|free|set)locale
    getpid getauxval errno
    mem(cpy|move|set|cmp|chr) bcmp bzero str(n?(len|cmp|cpy|cat|casecmp)|r?chr|c?spn|str|dup|error|to\w+)
    v?(f|s|sn)?(printf|scanf) f(open|close|read|write|flush|gets|puts|putc|(un)?lockfile)
    std(in|out|err) puts qsort environ pipe dup2? fcntl poll
    open close read write access stat readlink realpath signal sig(action|fillset) sysconf clock_gettime
    dl(open|close|sym|error|addr\w*) fe(get|set)(env|round) feholdexcept lgamma_r signgam
    sched_(getaffinity|yield) (gf|pthread)_\w+ DllMain\w*"""
_TAKEN = re.compile("|".join([f"({'|'.join(_MATHEMATICS.split())})[fl]?", *_SYSTEM.split(), *ENTRY_POINTS]))


def exported_names(names: Sequence[str]) -> tuple[str, ...]:
    """Return each function's own name, or gefunc_NAME where C or GAMS already uses that."""
    maker = UniqueNames(names)
    return tuple(maker.new(f"gefunc_{name}") if _TAKEN.fullmatch(name) else name for name in names)
