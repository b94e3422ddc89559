/* Binds the kernels to Python. Callers allocate the results, and every length is checked here. */
#include "binding.h"

/* Giving up the GIL and winning it back costs more than a short loop does. */
#define SHORT_LOOP_BYTES (128 * 1024)

static PyThreadState *unlock(size_t bytes) { return bytes > SHORT_LOOP_BYTES ? PyEval_SaveThread() : NULL; }

static void relock(PyThreadState *thread) {
    if (thread)
        PyEval_RestoreThread(thread);
}

/* Releases the buffers, and returns None if the call went well. */
static PyObject *finish(int ok, Py_buffer *buffers, size_t count) {
    for (size_t i = 0; i < count; i++)
        PyBuffer_Release(&buffers[i]);
    if (!ok && !PyErr_Occurred())
        PyErr_SetString(PyExc_ValueError, "the arrays do not fit one another");
    return ok ? Py_NewRef(Py_None) : NULL;
}

static int holds(const Py_buffer *buffer, size_t count, size_t size) {
    return size && buffer->len % size == 0 && buffer->len / size == count;
}

static int holds_words(const Py_buffer *buffer, size_t count) {
    return holds(buffer, count, 8) && (!count || (uintptr_t)buffer->buf % 8 == 0);
}

static int holds_blocks(const Py_buffer *buffer, size_t count, size_t size) {
    return size % SECTOR == 0 && holds(buffer, count, size);
}

static PyObject *measure(PyObject *args, int variety) {
    Py_buffer b[2];
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "y*nw*", &b[0], &size, &b[1]))
        return NULL;
    size_t count = b[1].len / 8;
    int ok = holds_blocks(&b[0], count, size) && holds_words(&b[1], count);
    if (ok) {
        const uint8_t *block = b[0].buf;
        uint64_t *out = b[1].buf;
        PyThreadState *thread = unlock(b[0].len);
        for (size_t i = 0; i < count; i++, block += size)
            out[i] = variety ? block_variety(block, size) : block_checksum(block, size);
        relock(thread);
    }
    return finish(ok, b, 2);
}

static PyObject *py_checksums(PyObject *module, PyObject *args) { return measure(args, 0); }

static PyObject *py_variety(PyObject *module, PyObject *args) { return measure(args, 1); }

static PyObject *py_xor(PyObject *module, PyObject *args) {
    Py_buffer b[4] = {0};
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "y*y*nw*|w*", &b[0], &b[1], &size, &b[2], &b[3]))
        return NULL;
    size_t count = b[2].len / 8;
    int ok = holds_blocks(&b[0], count, size) && b[1].len == b[0].len && holds_words(&b[2], count) &&
             (!b[3].obj || b[3].len == b[0].len);
    if (ok) {
        const uint8_t *left = b[0].buf, *right = b[1].buf;
        uint64_t *changed = b[2].buf;
        uint8_t *out = b[3].buf;
        PyThreadState *thread = unlock(b[0].len);
        for (size_t i = 0; i < count; i++)
            changed[i] = block_xor(left + i * size, right + i * size, out ? out + i * size : NULL, size);
        relock(thread);
    }
    return finish(ok, b, 4);
}

static PyObject *py_copy_rows(PyObject *module, PyObject *args) {
    Py_buffer b[4];
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "w*y*y*y*n", &b[0], &b[1], &b[2], &b[3], &size))
        return NULL;
    size_t count = b[1].len / 8;
    const uint64_t *to = b[1].buf, *from = b[3].buf;
    int ok = size > 0 && holds_words(&b[1], count) && holds_words(&b[3], count);
    for (size_t i = 0; ok && i < count; i++)
        ok = to[i] < (size_t)(b[0].len / size) && from[i] < (size_t)(b[2].len / size);
    if (ok) {
        PyThreadState *thread = unlock(count * size);
        for (size_t i = 0; i < count; i++)
            memmove((uint8_t *)b[0].buf + to[i] * size, (uint8_t *)b[2].buf + from[i] * size, size);
        relock(thread);
    }
    return finish(ok, b, 4);
}

static PyObject *transfer(PyObject *args, int writing) {
    Py_buffer b[2];
    int fd, error;
    if (!PyArg_ParseTuple(args, writing ? "iy*y*" : "iy*w*", &fd, &b[0], &b[1]))
        return NULL;
    size_t count = b[0].len / 8, size = count ? b[1].len / count : 1;
    if (!holds_words(&b[0], count) || !holds(&b[1], count, size))
        return finish(0, b, 2);
    Py_BEGIN_ALLOW_THREADS
    error = writing ? write_rows(fd, b[0].buf, count, b[1].buf, size) : read_rows(fd, b[0].buf, count, b[1].buf, size);
    Py_END_ALLOW_THREADS
    if ((errno = error))
        PyErr_SetFromErrno(PyExc_OSError);
    return finish(!error, b, 2);
}

static PyObject *py_read_rows(PyObject *module, PyObject *args) { return transfer(args, 0); }

static PyObject *py_write_rows(PyObject *module, PyObject *args) { return transfer(args, 1); }

pthread_mutex_t maps_lock = PTHREAD_MUTEX_INITIALIZER;

static void lbamap_free(LbaMap *self) {
    free(self->map.slots);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *lbamap_put(LbaMap *self, PyObject *args) {
    Py_buffer b[2];
    long long offset, size;
    if (!PyArg_ParseTuple(args, "y*y*LL", &b[0], &b[1], &offset, &size))
        return NULL;
    size_t count = b[0].len / 8;
    const int64_t *lbas = b[0].buf;
    const uint64_t *sums = b[1].buf;
    int ok = holds_words(&b[0], count) && holds_words(&b[1], count) && offset >= 0 && size > 0;
    pthread_mutex_lock(&maps_lock);
    int no_memory = ok && map_reserve(&self->map, count) < 0;
    for (size_t i = 0; ok && !no_memory && i < count; i++) {
        map_put(&self->map, lbas[i], sums[i] ? offset : ZEROED, sums[i]);
        offset += sums[i] ? size : 0;
    }
    pthread_mutex_unlock(&maps_lock);
    return finish(no_memory ? PyErr_NoMemory() != NULL : ok, b, 2);
}

static PyObject *lbamap_get(LbaMap *self, PyObject *args) {
    Py_buffer b[3];
    if (!PyArg_ParseTuple(args, "y*w*w*", &b[0], &b[1], &b[2]))
        return NULL;
    size_t count = b[0].len / 8;
    int ok = holds_words(&b[0], count) && holds_words(&b[1], count) && holds_words(&b[2], count);
    pthread_mutex_lock(&maps_lock);
    for (size_t i = 0; ok && i < count; i++) {
        const Slot *slot = map_get(&self->map, ((const int64_t *)b[0].buf)[i]);
        if (slot) {
            ((int64_t *)b[1].buf)[i] = slot->offset;
            ((uint64_t *)b[2].buf)[i] = slot->sum;
        }
    }
    pthread_mutex_unlock(&maps_lock);
    return finish(ok, b, 3);
}

static PyObject *lbamap_keys(LbaMap *self, PyObject *unused) {
    pthread_mutex_lock(&maps_lock);
    PyObject *keys = PyBytes_FromStringAndSize(NULL, self->map.count * 8);
    for (size_t i = 0, found = 0; keys && i < self->map.capacity; i++)
        if (self->map.slots[i].offset != ABSENT)
            memcpy(PyBytes_AS_STRING(keys) + 8 * found++, &self->map.slots[i].lba, 8);
    pthread_mutex_unlock(&maps_lock);
    return keys;
}

static PyMethodDef lbamap_methods[] = {
    {"put", (PyCFunction)lbamap_put, METH_VARARGS, NULL},
    {"get", (PyCFunction)lbamap_get, METH_VARARGS, NULL},
    {"keys", (PyCFunction)lbamap_keys, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

PyTypeObject lbamap_type = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "blockprot.kernels._native.LbaMap",
    .tp_basicsize = sizeof(LbaMap),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = PyType_GenericNew,
    .tp_dealloc = (destructor)lbamap_free,
    .tp_methods = lbamap_methods,
};

static PyMethodDef functions[] = {
    {"checksums", py_checksums, METH_VARARGS, NULL},
    {"variety", py_variety, METH_VARARGS, NULL},
    {"xor", py_xor, METH_VARARGS, NULL},
    {"copy_rows", py_copy_rows, METH_VARARGS, NULL},
    {"read_rows", py_read_rows, METH_VARARGS, NULL},
    {"write_rows", py_write_rows, METH_VARARGS, NULL},
    {"serve_nbd", py_serve_nbd, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_size = -1, .m_methods = functions};

PyMODINIT_FUNC PyInit__native(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && (PyModule_AddType(module, &lbamap_type) < 0 || PyModule_AddType(module, &lane_type) < 0))
        Py_CLEAR(module);
    return module;
}
