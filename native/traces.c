/* The two loops that bound the speed of profiling a trace: cutting text into columns, and merging runs.
 * blockprot/traces/tidy.py and extents.py describe them, and hold their twins. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdint.h>
#include <string.h>

#define MOST_WORDS 16384
#define SLOTS (2 * MOST_WORDS)
#define MOST_DIGITS 19
#define NUMBER_LIMIT ((uint64_t)1 << 62)

enum { PADDING = 1, ENDS_FIELD = 2 };

typedef struct {
    const char *text;
    size_t size;
    uint64_t tail; /* The last eight bytes, which are all of most words. */
} Word;

typedef struct {
    size_t count;
    uint16_t slots[SLOTS]; /* One more than a word's index, or 0. */
    Word words[MOST_WORDS];
} Dictionary;

/* Each function below takes a place in a text that ends in a line feed, so none can run past the end. It
 * returns the place after what it read, or NULL for anything irregular. */

static inline int is_digit(char c) { return (unsigned char)(c - '0') < 10; }

static inline const char *skip_padding(const char *at, const uint8_t *classes) {
    while (classes[(uint8_t)*at] & PADDING)
        at++;
    return at;
}

static inline const char *skip_field(const char *at, const uint8_t *classes) {
    while (!(classes[(uint8_t)*at] & ENDS_FIELD))
        at++;
    return at;
}

/* Reads up to eight digits at once: a loop over them mispredicts its end in most fields. */
static inline int read_eight(const char *at, uint64_t *value) {
    static const uint32_t powers[] = {1, 10, 100, 1000, 10000, 100000, 1000000, 10000000, 100000000};
    uint64_t digits;
    memcpy(&digits, at, 8);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    digits = __builtin_bswap64(digits);
#endif
    digits ^= 0x3030303030303030;
    uint64_t others = ((digits + 0x7676767676767676) | digits) & 0x8080808080808080;
    int count = others ? __builtin_ctzll(others) / 8 : 8;
    if (count) {
        digits <<= 64 - 8 * count;
        digits = (digits * 10 + (digits >> 8)) & 0x00FF00FF00FF00FF;
        digits = (digits * 100 + (digits >> 16)) & 0x0000FFFF0000FFFF;
        *value = *value * powers[count] + (uint32_t)(digits * 10000 + (digits >> 32));
    }
    return count;
}

/* The number times ten to the power of `places`, truncated. With no places it must be whole. */
static inline const char *read_number(const char *at, const char *end, int places, int64_t *out) {
    const char *first = at;
    uint64_t value = 0;
    for (int count = 8; count == 8 && end - at >= 8; at += count)
        count = read_eight(at, &value);
    while (is_digit(*at))
        value = value * 10 + (*at++ - '0');
    if (at == first || at - first + places > MOST_DIGITS)
        return NULL;
    if (places && *at == '.') {
        for (at++; is_digit(*at); at++)
            if (places) {
                value = value * 10 + (*at - '0');
                places--;
            }
    }
    while (places--)
        value *= 10;
    *out = (int64_t)value;
    return value < NUMBER_LIMIT ? at : NULL;
}

static inline const char *read_word(const char *at, const uint8_t *classes, Dictionary *known, int64_t *out) {
    size_t size = 0;
    uint64_t tail = 0;
    while (!(classes[(uint8_t)at[size]] & ENDS_FIELD))
        tail = tail << 8 | (uint8_t)at[size++];
    for (size_t slot = (tail * 0x9E3779B97F4A7C15 >> 48) % SLOTS;; slot = (slot + 1) % SLOTS) {
        if (!known->slots[slot]) {
            if (known->count == MOST_WORDS)
                return NULL;
            known->words[known->count] = (Word){at, size, tail};
            known->slots[slot] = ++known->count;
        }
        const Word *word = &known->words[known->slots[slot] - 1];
        if (word->tail == tail && word->size == size && (size <= 8 || !memcmp(word->text, at, size))) {
            *out = known->slots[slot] - 1;
            return at + size;
        }
    }
}

typedef struct {
    char delimiter;
    const char *kinds;
    int ragged;
    size_t rows;
    Dictionary *dictionaries;
    uint8_t classes[256];
} Table;

static void classify(Table *table) {
    uint8_t *classes = table->classes;
    classes[' '] = classes['\t'] = table->delimiter == ' ' ? PADDING | ENDS_FIELD : PADDING;
    classes['\n'] = classes['\r'] = ENDS_FIELD;
    if (table->delimiter != ' ')
        classes[(uint8_t)table->delimiter] = ENDS_FIELD;
}

static const char *read_row(const char *at, const char *end, const Table *table, int64_t *restrict out) {
    char delimiter = table->delimiter;
    Dictionary *known = table->dictionaries;
    for (const char *kind = table->kinds; *kind; kind++) {
        at = skip_padding(at, table->classes);
        if (delimiter == ' ' && (*at == '\n' || *at == '\r'))
            return NULL;
        if (*kind == '-') {
            at = skip_field(at, table->classes);
        } else {
            at = *kind == 'w' ? read_word(at, table->classes, known++, out) : read_number(at, end, *kind - '0', out);
            out += table->rows;
            if (!at)
                return NULL;
        }
        const char *next = skip_padding(at, table->classes);
        int more = delimiter == ' ' ? next != at : *next == delimiter;
        at = next + (more && delimiter != ' ');
        if (kind[1] && !more)
            return NULL;
        if (!kind[1] && more && table->ragged)
            while (*at != '\n')
                at++;
    }
    at += *at == '\r';
    return *at == '\n' ? at + 1 : NULL;
}

static PyObject *list_words(const Dictionary *known) {
    PyObject *list = PyList_New(known->count);
    for (size_t i = 0; list && i < known->count; i++) {
        PyObject *word = PyBytes_FromStringAndSize(known->words[i].text, known->words[i].size);
        if (word)
            PyList_SET_ITEM(list, i, word);
        else
            Py_CLEAR(list);
    }
    return list;
}

static PyObject *scan_text(const Py_buffer *text, Table *table, int64_t *out, size_t word_columns) {
    table->dictionaries = PyMem_RawCalloc(word_columns + 1, sizeof(Dictionary));
    if (!table->dictionaries)
        return PyErr_NoMemory();
    const char *at = text->buf, *end = at + text->len;
    size_t row = 0;
    Py_BEGIN_ALLOW_THREADS
    while (at && at < end && row < table->rows)
        at = read_row(at, end, table, out + row++);
    Py_END_ALLOW_THREADS
    int whole = at == end && row == table->rows;
    PyObject *result = whole ? PyList_New(word_columns) : Py_NewRef(Py_None);
    for (size_t i = 0; whole && result && i < word_columns; i++) {
        PyObject *words = list_words(&table->dictionaries[i]);
        if (words)
            PyList_SET_ITEM(result, i, words);
        else
            Py_CLEAR(result);
    }
    PyMem_RawFree(table->dictionaries);
    return result;
}

static PyObject *py_scan(PyObject *module, PyObject *args) {
    Py_buffer text, out;
    Table table = {0};
    if (!PyArg_ParseTuple(args, "y*cspw*", &text, &table.delimiter, &table.kinds, &table.ragged, &out))
        return NULL;
    size_t columns = 0, word_columns = 0;
    for (const char *kind = table.kinds; *kind; kind++) {
        columns += *kind != '-';
        word_columns += *kind == 'w';
    }
    PyObject *result = NULL;
    if (!columns || table.kinds[strspn(table.kinds, "-w0123456789")] || table.delimiter == '\n' ||
        (uintptr_t)out.buf % 8) {
        PyErr_SetString(PyExc_ValueError, "the columns are not described rightly");
    } else if (!text.len || ((const char *)text.buf)[text.len - 1] != '\n') {
        result = Py_NewRef(Py_None);
    } else {
        classify(&table);
        table.rows = out.len / 8 / columns;
        result = scan_text(&text, &table, out.buf, word_columns);
    }
    PyBuffer_Release(&text);
    PyBuffer_Release(&out);
    return result;
}

enum { STARTS, ENDS, OTHER_STARTS, OTHER_ENDS, SHIFTS, STAYS, BLOCKS, BUFFERS };

/* Returns 0 if a run lies in no cell. `written` counts the runs that left, and those that stayed. */
static int merge(uint64_t *const *array, size_t count, int bits, size_t cells, size_t written[2]) {
    const uint64_t *starts = array[STARTS], *ends = array[ENDS];
    for (size_t i = 0; i < count;) {
        uint64_t cell = starts[i] >> bits;
        if (cell >= cells)
            return 0;
        int stays = array[STAYS][cell] != 0;
        uint64_t *to_starts = array[stays ? STARTS : OTHER_STARTS], *to_ends = array[stays ? ENDS : OTHER_ENDS];
        uint64_t shift = array[SHIFTS][cell], start = starts[i], next = start, blocks = 0;
        size_t to = written[stays];
        /* Each step writes the run so far and moves on only at a gap, so no branch depends on the overlaps. */
        while (next >> bits == cell) {
            uint64_t end = ends[i++];
            next = i < count ? starts[i] : UINT64_MAX;
            uint64_t gap = -(uint64_t)(next > end);
            to_starts[to] = start + shift;
            to_ends[to] = end + shift;
            to += gap & 1;
            blocks += gap & (end - start);
            start += gap & (next - start);
        }
        written[stays] = to;
        array[BLOCKS][cell] += blocks;
    }
    return 1;
}

static PyObject *py_merge(PyObject *module, PyObject *args) {
    Py_buffer b[BUFFERS];
    int bits;
    if (!PyArg_ParseTuple(args, "w*w*w*w*y*y*w*i", b, b + 1, b + 2, b + 3, b + 4, b + 5, b + 6, &bits))
        return NULL;
    uint64_t *array[BUFFERS];
    int ok = bits > 0 && bits <= 48;
    for (int i = 0; i < BUFFERS; i++) {
        array[i] = b[i].buf;
        ok = ok && b[i].len == b[i < SHIFTS ? STARTS : SHIFTS].len && (uintptr_t)b[i].buf % 8 == 0;
    }
    /* The mark for the end of the runs must lie in no cell. */
    ok = ok && (uint64_t)b[SHIFTS].len / 8 <= UINT64_MAX >> bits;
    size_t written[2] = {0, 0};
    Py_BEGIN_ALLOW_THREADS
    ok = ok && merge(array, b[STARTS].len / 8, bits, b[SHIFTS].len / 8, written);
    Py_END_ALLOW_THREADS
    for (int i = 0; i < BUFFERS; i++)
        PyBuffer_Release(&b[i]);
    if (!ok)
        return PyErr_Format(PyExc_ValueError, "the arrays do not fit one another");
    return Py_BuildValue("nn", (Py_ssize_t)written[1], (Py_ssize_t)written[0]);
}

static PyMethodDef functions[] = {
    {"scan", py_scan, METH_VARARGS, NULL},
    {"merge", py_merge, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_size = -1, .m_methods = functions};

PyMODINIT_FUNC PyInit__native(void) { return PyModule_Create(&definition); }
