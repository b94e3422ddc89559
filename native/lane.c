/* The plainest reads and writes of a live disk, without Python: see blockprot/volume/lane.py.
 *
 * A lane decides nothing. Python opens it with a stretch of the journal to fill, and it declines whatever is not
 * whole blocks, does not fit, or fails a checksum. */
#include "binding.h"

#include <structmember.h>
#include <sys/uio.h>

#define TABLE_ENTRY 16
#define PAGE 4096

/* The start of a journal record, as in docs/format.md. Addresses and checksums follow. */
typedef struct {
    uint64_t checksum;
    int64_t position;
    uint64_t link;
    int64_t time_us; /* left at 0: only continuous history needs it, and that does not write through a lane */
    uint32_t named, stored;
} Header;

struct Lane {
    PyObject_HEAD
    pthread_mutex_t lock;
    int journal, image, table;
    long long block_size, ring, most_blocks;
    unsigned long long salt;

    int is_open;
    PyObject *maps; /* a tuple, oldest first; writes go into the last */
    long long size, limit, position;
    unsigned long long link;
    int error; /* the errno of a failed append */
    long long blocks_written, blocks_read;
};

static Map *map_at(const Lane *lane, Py_ssize_t index) { return &((LbaMap *)PyTuple_GET_ITEM(lane->maps, index))->map; }

/* Lists the spans' blocks. Returns how many, or 0 if they are too many or not whole. */
static size_t list_blocks(const Lane *lane, const Span *spans, size_t count, int64_t *lbas) {
    size_t found = 0, unit = lane->block_size;
    for (const Span *span = spans; span < spans + count; span++) {
        size_t blocks = span->length / unit;
        if (span->offset < 0 || (span->offset | span->length) % unit || !blocks || blocks > LANE_BLOCKS - found)
            return 0;
        for (size_t i = 0; i < blocks; i++)
            lbas[found++] = span->offset / unit + i;
    }
    return found;
}

static int admits(const Lane *lane, const int64_t *lbas, size_t count) {
    int ok = lane->is_open;
    for (size_t i = 0; ok && i < count; i++)
        ok = lbas[i] < lane->size / lane->block_size;
    return ok;
}

static void checksum_spans(const Lane *lane, const Span *spans, size_t count, uint64_t *sums) {
    for (const Span *span = spans; span < spans + count; span++)
        for (size_t at = 0; at < span->length; at += lane->block_size)
            *sums++ = block_checksum(span->data + at, lane->block_size);
}

/* Under the lane's lock. `head` already holds the addresses and checksums, and `pieces` has room for one more. */
static int append(Lane *lane, uint64_t *head, size_t head_size, size_t blocks, struct iovec *pieces, size_t count) {
    const int64_t *lbas = (int64_t *)head + sizeof(Header) / 8, offset = lane->position % lane->ring;
    static uint8_t zeros[PAGE];
    const ssize_t length = head_size + blocks * lane->block_size, padding = -(offset + length) & (PAGE - 1);
    if (!admits(lane, lbas, blocks) || blocks > (size_t)lane->most_blocks ||
        lane->position + length + padding > lane->limit)
        return 0;
    Map *map = map_at(lane, PyTuple_GET_SIZE(lane->maps) - 1);
    pthread_mutex_lock(&maps_lock);
    int no_memory = map_reserve(map, blocks);
    pthread_mutex_unlock(&maps_lock);
    if (no_memory)
        return 0;

    Header header = {lane->salt, lane->position, lane->link, 0, blocks, blocks};
    memcpy(head, &header, sizeof header);
    head[0] = block_checksum((uint8_t *)head, head_size);
    pieces[count] = (struct iovec){zeros, padding};
    ssize_t written = pwritev(lane->journal, pieces, count + 1, offset);
    if (written != length + padding) {
        lane->error = written < 0 ? errno : EAGAIN;
        lane->is_open = 0;
        return 0;
    }
    pthread_mutex_lock(&maps_lock);
    for (size_t i = 0; i < blocks; i++)
        map_put(map, lbas[i], offset + head_size + i * lane->block_size, lbas[blocks + i]);
    pthread_mutex_unlock(&maps_lock);
    lane->link = head[0];
    __atomic_store_n(&lane->position, lane->position + length, __ATOMIC_RELEASE); /* A flush reads it unlocked. */
    lane->blocks_written += blocks;
    return 1;
}

int lane_write(Lane *lane, const Span *spans, size_t count) {
    uint64_t head[2 * LANE_BLOCKS + SECTOR / 8], *entries = head + sizeof(Header) / 8;
    size_t blocks = list_blocks(lane, spans, count, (int64_t *)entries);
    if (!blocks)
        return 0;
    size_t used = sizeof(Header) + 16 * blocks, head_size = (used + SECTOR - 1) / SECTOR * SECTOR;
    memset((uint8_t *)head + used, 0, head_size - used);
    checksum_spans(lane, spans, count, entries + blocks);
    for (size_t i = 0; i < blocks; i++)
        if (!entries[blocks + i])
            return 0; /* Blocks of zeros are stored differently. */

    struct iovec pieces[2 + LANE_BLOCKS];
    pieces[0] = (struct iovec){head, head_size};
    for (size_t i = 0; i < count; i++)
        pieces[1 + i] = (struct iovec){spans[i].data, spans[i].length};
    pthread_mutex_lock(&lane->lock);
    int done = append(lane, head, head_size, blocks, pieces, 1 + count);
    pthread_mutex_unlock(&lane->lock);
    return done;
}

/* Finds each block's newest place in the journal, if it has one. */
static int look_up(Lane *lane, const int64_t *lbas, size_t count, int64_t *offsets, uint64_t (*entries)[2]) {
    pthread_mutex_lock(&lane->lock);
    int ok = admits(lane, lbas, count);
    pthread_mutex_lock(&maps_lock);
    for (size_t i = 0; ok && i < count; i++) {
        const Slot *slot = NULL;
        for (Py_ssize_t batch = PyTuple_GET_SIZE(lane->maps); batch-- && !slot;)
            slot = map_get(map_at(lane, batch), lbas[i]);
        offsets[i] = slot ? slot->offset : ABSENT;
        entries[i][0] = slot ? slot->sum : 0;
    }
    pthread_mutex_unlock(&maps_lock);
    pthread_mutex_unlock(&lane->lock);
    return ok;
}

int lane_read(Lane *lane, const Span *spans, size_t count) {
    int64_t lbas[LANE_BLOCKS], in_journal[LANE_BLOCKS], in_image[LANE_BLOCKS], in_table[LANE_BLOCKS];
    uint64_t entries[LANE_BLOCKS][2], sums[LANE_BLOCKS];
    size_t unit = lane->block_size, blocks = list_blocks(lane, spans, count, lbas);
    if (!blocks || !look_up(lane, lbas, blocks, in_journal, entries))
        return 0;
    for (size_t i = 0; i < blocks; i++) {
        in_image[i] = in_journal[i] == ABSENT ? lbas[i] * (int64_t)unit : -1;
        in_table[i] = in_journal[i] == ABSENT ? lbas[i] * TABLE_ENTRY : -1;
    }
    if (read_rows(lane->table, in_table, blocks, (uint8_t *)entries, TABLE_ENTRY))
        return 0;
    for (size_t s = 0, first = 0; s < count; first += spans[s++].length / unit) {
        size_t rows = spans[s].length / unit;
        if (read_rows(lane->image, in_image + first, rows, spans[s].data, unit) ||
            read_rows(lane->journal, in_journal + first, rows, spans[s].data, unit))
            return 0;
        for (size_t i = 0; i < rows; i++)
            if (in_journal[first + i] == ZEROED)
                memset(spans[s].data + i * unit, 0, unit);
    }
    checksum_spans(lane, spans, count, sums);
    for (size_t i = 0; i < blocks; i++)
        if (sums[i] != entries[i][0])
            return 0;
    __atomic_fetch_add(&lane->blocks_read, blocks, __ATOMIC_RELAXED);
    return 1;
}

/* Takes the lane's lock, and lets other threads run if an append has to be waited for. */
static void enter(Lane *lane) {
    if (pthread_mutex_trylock(&lane->lock)) {
        Py_BEGIN_ALLOW_THREADS
        pthread_mutex_lock(&lane->lock);
        Py_END_ALLOW_THREADS
    }
}

static PyObject *lane_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    Lane *lane = (Lane *)type->tp_alloc(type, 0);
    if (!lane)
        return NULL;
    pthread_mutex_init(&lane->lock, NULL);
    if (!PyArg_ParseTuple(args, "iiiLLLK", &lane->journal, &lane->image, &lane->table, &lane->block_size,
                          &lane->ring, &lane->most_blocks, &lane->salt))
        Py_CLEAR(lane);
    else if (lane->block_size <= 0 || lane->block_size % SECTOR || lane->ring <= 0) {
        PyErr_SetString(PyExc_ValueError, "the sizes do not fit a volume");
        Py_CLEAR(lane);
    }
    return (PyObject *)lane;
}

static void lane_free(Lane *lane) {
    Py_XDECREF(lane->maps);
    pthread_mutex_destroy(&lane->lock);
    Py_TYPE(lane)->tp_free(lane);
}

static PyObject *lane_open(Lane *lane, PyObject *args) {
    PyObject *maps;
    long long size, position, limit;
    unsigned long long link;
    if (!PyArg_ParseTuple(args, "O!LLKL", &PyTuple_Type, &maps, &size, &position, &link, &limit))
        return NULL;
    int ok = PyTuple_GET_SIZE(maps) > 0;
    for (Py_ssize_t i = 0; ok && i < PyTuple_GET_SIZE(maps); i++)
        ok = Py_IS_TYPE(PyTuple_GET_ITEM(maps, i), &lbamap_type);
    if (!ok)
        return PyErr_Format(PyExc_TypeError, "a lane needs at least one native map");
    enter(lane);
    PyObject *earlier = lane->maps;
    lane->maps = Py_NewRef(maps);
    lane->size = size, lane->position = position, lane->link = link, lane->limit = limit;
    lane->is_open = 1;
    pthread_mutex_unlock(&lane->lock);
    Py_XDECREF(earlier);
    Py_RETURN_NONE;
}

static PyObject *lane_close(Lane *lane, PyObject *unused) {
    enter(lane);
    lane->is_open = 0;
    pthread_mutex_unlock(&lane->lock);
    Py_RETURN_NONE;
}

static PyObject *lane_write_many(Lane *lane, PyObject *writes) {
    Span spans[LANE_BLOCKS];
    Py_buffer buffers[LANE_BLOCKS];
    Py_ssize_t taken = 0, count = PyList_Check(writes) ? PyList_GET_SIZE(writes) : 0;
    int done = 0;
    for (long long offset; taken < count && count <= LANE_BLOCKS; taken++) {
        PyObject *write = PyList_GetItem(writes, taken);
        if (!write || !PyTuple_Check(write) || !PyArg_ParseTuple(write, "Ly*", &offset, &buffers[taken]))
            break;
        spans[taken] = (Span){offset, buffers[taken].len, buffers[taken].buf};
    }
    PyErr_Clear(); /* Python's own path says what is wrong with a request. */
    if (taken == count) {
        Py_BEGIN_ALLOW_THREADS
        done = lane_write(lane, spans, count);
        Py_END_ALLOW_THREADS
    }
    while (taken)
        PyBuffer_Release(&buffers[--taken]);
    return PyBool_FromLong(done);
}

static PyObject *lane_read_many(Lane *lane, PyObject *ranges) {
    Span spans[LANE_BLOCKS];
    Py_ssize_t total = 0, count = PyList_Check(ranges) ? PyList_GET_SIZE(ranges) : 0;
    if (!count || count > LANE_BLOCKS)
        Py_RETURN_NONE;
    for (Py_ssize_t i = 0; i < count; i++) {
        PyObject *range = PyList_GetItem(ranges, i);
        long long offset, length;
        if (!range || !PyTuple_Check(range) || !PyArg_ParseTuple(range, "LL", &offset, &length) || length <= 0 ||
            length > LANE_BLOCKS * lane->block_size - total) {
            PyErr_Clear();
            Py_RETURN_NONE;
        }
        spans[i] = (Span){offset, length, NULL};
        total += length;
    }
    PyObject *data = PyBytes_FromStringAndSize(NULL, total);
    if (!data)
        return NULL;
    int done;
    Py_BEGIN_ALLOW_THREADS
    for (Py_ssize_t i = 0, at = 0; i < count; at += spans[i++].length)
        spans[i].data = (uint8_t *)PyBytes_AS_STRING(data) + at;
    done = lane_read(lane, spans, count);
    Py_END_ALLOW_THREADS
    if (!done)
        Py_SETREF(data, Py_NewRef(Py_None));
    return data;
}

static PyMethodDef methods[] = {
    {"open", (PyCFunction)lane_open, METH_VARARGS, NULL},
    {"close", (PyCFunction)lane_close, METH_NOARGS, NULL},
    {"write", (PyCFunction)lane_write_many, METH_O, NULL},
    {"read", (PyCFunction)lane_read_many, METH_O, NULL},
    {NULL, NULL, 0, NULL},
};

static PyMemberDef members[] = {
    {"position", T_LONGLONG, offsetof(Lane, position), READONLY, NULL},
    {"link", T_ULONGLONG, offsetof(Lane, link), READONLY, NULL},
    {"error", T_INT, offsetof(Lane, error), 0, NULL},
    {"blocks_written", T_LONGLONG, offsetof(Lane, blocks_written), READONLY, NULL},
    {"blocks_read", T_LONGLONG, offsetof(Lane, blocks_read), READONLY, NULL},
    {NULL, 0, 0, 0, NULL},
};

PyTypeObject lane_type = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "blockprot.kernels._native.Lane",
    .tp_basicsize = sizeof(Lane),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = lane_new,
    .tp_dealloc = (destructor)lane_free,
    .tp_methods = methods,
    .tp_members = members,
};
