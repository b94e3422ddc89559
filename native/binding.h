/* What the files that face Python share. */
#ifndef BLOCKPROT_BINDING_H
#define BLOCKPROT_BINDING_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <pthread.h>

#include "kernels.h"

/* module.c */
typedef struct {
    PyObject_HEAD
    Map map;
} LbaMap;

extern PyTypeObject lbamap_type;
extern pthread_mutex_t maps_lock; /* held for every use of any map, since a lane uses them without the GIL */

/* lane.c */
#define LANE_BLOCKS 512 /* the most in one call */

typedef struct Lane Lane;

typedef struct {
    int64_t offset;
    size_t length;
    uint8_t *data;
} Span;

extern PyTypeObject lane_type;

/* Each needs no GIL, and returns 1 if it did everything, or 0 if the requests are left to Python. */
int lane_write(Lane *lane, const Span *spans, size_t count);
int lane_read(Lane *lane, const Span *spans, size_t count);

/* nbd.c */
PyObject *py_serve_nbd(PyObject *module, PyObject *args);

#endif
