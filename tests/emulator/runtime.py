"""The CUDA runtime, in host memory, under the real CuPy.

CuPy's compiled modules reach the runtime through a table of C functions, which is rewritten here before they load.
"""

import atexit
import ctypes
import itertools
import time

import cupy_backends.cuda.api.runtime as real

from tests.emulator.compiler import build_plain
from tests.emulator.machine import Misuse, Stream, lock, machine

_OUT_OF_MEMORY = 2
_INVALID_DEVICE = 101
_NOT_READY = 600
_MULTIPROCESSORS, _GENERATION, _SHARED_BYTES = 16, 75, 97  # in cudaDeviceAttr
_handles = itertools.count(100)
_moments = {}  # when each event that keeps time was reached
FUNCTIONS = {}


def function(signature):
    """The result and the arguments: O for an object, L for a pointer or a size, i for an int, f for a float."""

    def register(handler):
        FUNCTIONS[handler.__name__] = handler, signature
        return handler

    return register


def touch_card(card=None):
    card = machine.card if card is None else card
    if card in machine.full_cards:
        raise real.CUDARuntimeError(_OUT_OF_MEMORY)
    machine.contexts.add(card)


@function("i")
def getDevice():
    return machine.card


@function("i")
def getDeviceCount():
    return machine.cards


@function("Oi")
def setDevice(card):
    """Since CUDA 12 this makes a context."""
    if not 0 <= card < machine.cards:
        raise real.CUDARuntimeError(_INVALID_DEVICE)
    touch_card(card)
    machine.card = card


@function("Oi")
def getDeviceProperties(card):
    return {"name": b"Emulated card", "major": machine.generation, "minor": 0, "totalGlobalMem": machine.capacity}


@function("iii")
def deviceGetAttribute(attribute, card):
    return {_MULTIPROCESSORS: 132, _GENERATION: machine.generation, _SHARED_BYTES: machine.shared_bytes}.get(
        attribute, 0
    )


@function("O")
def memGetInfo():
    touch_card()
    return max(0, machine.capacity - machine.used), machine.capacity


@function("LL")
def malloc(size):
    touch_card()
    with lock:
        if machine.used + size > machine.capacity:
            raise real.CUDARuntimeError(_OUT_OF_MEMORY)
        machine.used += size
        machine.peak = max(machine.peak, machine.used)
        machine.counts["allocations"] += 1
        return machine.device_memory.add(size, machine.card)


@function("OL")
def free(address):
    machine.block()
    with lock:
        machine.finish_all()
        machine.used -= machine.device_memory.remove(address)


@function("OL")
def pointerGetAttributes(address):
    return real.PointerAttributes(machine.device_memory.holding(address, 1)[1], address, 0, real.memoryTypeDevice)


@function("LL")
def hostAlloc(size, *flags):
    with lock:
        machine.counts["allocations"] += 1
        machine.counts["pinned bytes"] += size
        return machine.pinned_memory.add(size)


@function("OL")
def freeHost(address):
    with lock:
        machine.finish_all()
        machine.pinned_memory.remove(address)


@function("OLLi")
def hostRegister(address, size, flags):
    touch_card()
    with lock:
        machine.counts["allocations"] += 1
        machine.counts["pinned bytes"] += size
        machine.pinned_memory.adopt(address, size)


@function("OL")
def hostUnregister(address):
    freeHost(address)


def transfer(target, source, size, to_device):
    ctypes.memmove(target, source, size)


@function("OLLLiL")
def memcpyAsync(target, source, size, kind, handle):
    """A copy from ordinary memory is staged at once, and a copy to it waits."""
    stream = machine.stream(handle)
    to_device = bool(machine.device_memory.holding(target, size))
    if not to_device and not machine.device_memory.holding(source, size):
        raise Misuse("a copy reaches outside its device memory")
    other = source if to_device else target
    pageable = not (machine.pinned_memory.holding(other, size) or machine.device_memory.holding(other, size))
    machine.counts["bytes to device" if to_device else "bytes to host"] += size
    machine.counts["pageable copies"] += pageable
    machine.copies.append(size)
    source = ctypes.string_at(source, size) if pageable and to_device else source
    stream.queue(lambda: transfer(target, source, size, to_device))
    if pageable and not to_device:
        stream.run_to(stream.end)


@function("OLLLi")
def memcpy(target, source, size, kind):
    memcpyAsync(target, source, size, kind, 0)
    streamSynchronize(0)


@function("OLiLL")
def memsetAsync(address, value, size, handle):
    machine.counts["launches"] += 1
    machine.stream(handle).queue(lambda: ctypes.memset(address, value, size), is_kernel=True)


@function("L")
def streamCreateWithFlags(*flags):
    touch_card()
    machine.counts["streams"] += 1
    machine.streams[handle := next(_handles)] = Stream(machine.card)
    return handle


@function("OL")
def streamDestroy(handle):
    machine.contexts.add(machine.card)
    stream = machine.streams.pop(handle)
    stream.run_to(stream.end)


@function("OL")
def streamSynchronize(handle):
    machine.block()
    machine.counts["waits"] += 1
    stream = machine.streams[handle] if handle > 2 else machine.stream(handle)
    stream.run_to(stream.end)


@function("O")
def deviceSynchronize():
    machine.block()
    machine.finish_all()


@function("Li")
def eventCreateWithFlags(flags):
    touch_card()
    event = next(_handles)
    if not flags & real.eventDisableTiming:
        _moments[event] = None
    return event


@function("OLL")
def eventRecord(event, handle):
    stream = machine.stream(handle)
    if event in _moments:
        _moments[event] = None
        stream.queue(lambda: _moments.update({event: time.perf_counter()}))
    machine.events[event] = stream, stream.end


@function("fLL")
def eventElapsedTime(start, end):
    """In milliseconds. CUDA refuses events that keep no time, or that have not been reached."""
    if _moments.get(start) is None or _moments.get(end) is None:
        raise Misuse("an event has no time")
    return 1e3 * (_moments[end] - _moments[start])


@function("OL")
def eventQuery(event):
    """Work gets done while the host polls for it, but one look does not hurry it."""
    stream, position = machine.events[event]
    if machine.last_queried == (event, position) and machine.running.is_set():
        stream.run_to(position)
    machine.last_queried = event, position
    return 0 if stream.has_reached(position) else _NOT_READY


@function("OL")
def eventSynchronize(event):
    machine.counts["waits"] += 1
    stream, position = machine.events[event]
    if not stream.has_reached(position):
        machine.block()
        stream.run_to(position)


@function("OL")
def eventDestroy(event):
    machine.contexts.add(machine.card)
    machine.events.pop(event, None)
    _moments.pop(event, None)


@function("OLL")
def streamWaitEvent(handle, event, *flags):
    machine.counts["stream waits"] += 1
    other, position = machine.events[event]
    machine.stream(handle).queue(lambda: other.run_to(position))


FUNCTIONS |= {
    "streamCreateWithPriority": (streamCreateWithFlags, "L"),
    "_ensure_context": (touch_card, "O"),
    "streamIsCapturing": (lambda *_: 0, "i"),
    "pointerGetMemoryType": (lambda *_: 2, "i"),
    "driverGetVersion": (lambda: 12090, "i"),
}


class Driver:
    """The functions of the driver's library that CuPy does not offer."""

    def cuDeviceGet(self, card, number):
        card[0] = number
        return 0

    def cuDevicePrimaryCtxGetState(self, card, flags, is_active):
        is_active[0] = card in machine.contexts
        return 0

    def cuGraphCreate(self, graph, flags):
        graph[0] = next(_handles)
        machine.graphs[graph[0]] = []
        return 0

    def cuGraphAddKernelNode_v2(self, node, graph, earlier, n_earlier, described):
        """CUDA would run nodes at the same time unless each follows the one before."""
        nodes = machine.graphs[graph.value]
        if earlier[: n_earlier.value] != [len(nodes)] * bool(nodes):
            raise Misuse("a node does not follow the last one")
        nodes.append(machine.functions[described[0].function].node(described[0]))
        node[0] = len(nodes)
        return 0

    def cuGraphInstantiateWithFlags(self, executable, graph, flags):
        executable[0] = next(_handles)
        machine.graphs[executable[0]] = list(machine.graphs[graph.value])
        return 0

    def cuGraphLaunch(self, executable, stream):
        machine.counts["graphs"] += 1
        for node in machine.graphs[executable.value]:
            machine.queue_kernel(stream.value, *node)
        return 0

    def cuGraphDestroy(self, graph):
        del machine.graphs[graph.value]
        return 0

    cuGraphExecDestroy = cuGraphDestroy


_C_TYPES = {"O": "void*", "L": "long long", "i": "int", "f": "float"}
_PRELUDE = """
extern "C" {
void* PyObject_CallFunction(void*, const char*, ...);
long long PyLong_AsLongLong(void*);
double PyFloat_AsDouble(void*);
void Py_DecRef(void*), *Py_BuildValue(const char*, ...), *handlers[64];
int ended;
"""


def _trampoline(number, name, signature):
    """This is written in C, since an exception must reach CuPy and a ctypes callback would swallow it."""
    result = signature[0]
    kinds = signature[1:]
    parameters = ", ".join(f"{_C_TYPES[kind]} a{k}" for k, kind in enumerate(kinds))
    call = f'PyObject_CallFunction(handlers[{number}], "({kinds})"{"".join(f", a{k}" for k in range(len(kinds)))})'
    if result == "O":
        body = f'return ended ? Py_BuildValue("") : {call};'
    else:
        body = f"if (ended) return 0; void* r = {call}; if (!r) return {-1 if result == 'i' else 0};"
        read = "PyFloat_AsDouble" if result == "f" else "PyLong_AsLongLong"
        body += f"auto value = {read}(r); Py_DecRef(r); return value;"
    return f"{_C_TYPES[result]} call_{name}({parameters}) {{ {body} }}\n"


def install():
    source = "".join(_trampoline(k, name, signature) for k, (name, (_, signature)) in enumerate(FUNCTIONS.items()))
    library = build_plain(f"{_PRELUDE}{source}}}")
    handlers = (ctypes.c_void_p * len(FUNCTIONS)).in_dll(library, "handlers")
    for number, (name, (handler, _)) in enumerate(FUNCTIONS.items()):
        handlers[number] = id(handler)
        address = ctypes.cast(library[f"call_{name}"], ctypes.c_void_p)
        ctypes.pythonapi.PyCapsule_SetPointer(ctypes.py_object(real.__pyx_capi__[name]), address)
        setattr(real, name, handler)
    load = ctypes.cdll.LoadLibrary
    ctypes.cdll.LoadLibrary = lambda name: Driver() if name == "libcuda.so.1" else load(name)
    atexit.register(setattr, ctypes.c_int.in_dll(library, "ended"), "value", 1)  # arrays outlive this module
