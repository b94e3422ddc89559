/* Answers plain NBD reads and writes through a lane, until a request needs Python. The protocol itself is in
 * blockprot/serve/nbd/transmission.py, which takes over the receive buffer exactly where this stops. */
#include "binding.h"

#include <endian.h>
#include <poll.h>
#include <sys/socket.h>
#include <time.h>

#define REQUEST_MAGIC 0x25609513
#define SIMPLE_MAGIC 0x67446698
#define CHUNK_MAGIC 0x668E33EF
#define READ 0
#define WRITE 1
#define DONE 1
#define OFFSET_DATA 1

#define BATCH 128
#define LOOK_AHEAD (256 << 10)
#define PATIENCE_MS 50 /* for the rest of a request; after that, Python enforces the real limit */

typedef struct __attribute__((packed)) {
    uint32_t magic;
    uint16_t flags, command;
    uint64_t cookie, offset;
    uint32_t length;
} Request;

typedef struct __attribute__((packed)) {
    uint32_t magic, error;
    uint64_t cookie;
} Simple;

typedef struct __attribute__((packed)) {
    uint32_t magic;
    uint16_t flags, type;
    uint64_t cookie;
    uint32_t length;
    uint64_t offset;
} Chunk;

typedef struct {
    Lane *lane;
    int socket, structured;
    uint8_t *in, *out;
    size_t in_size, out_size;
    size_t at, end;       /* received and not yet taken */
    size_t sent, replied; /* how far `out` is sent, and filled */
} Connection;

typedef struct {
    Span writes[BATCH], reads[BATCH];
    Request write_requests[BATCH], read_requests[BATCH];
    size_t write_count, read_count;
    size_t end;     /* of its requests in the buffer */
    size_t missing; /* bytes that the next request lacks, or 0 if it is whole */
} Batch;

static void gather(const Connection *c, Batch *batch) {
    size_t room = c->out_size;
    batch->write_count = batch->read_count = batch->missing = 0;
    for (batch->end = c->at; batch->write_count + batch->read_count < BATCH;) {
        Request request;
        size_t held = c->end - batch->end;
        if (held < sizeof request) {
            batch->missing = sizeof request - held;
            return;
        }
        memcpy(&request, c->in + batch->end, sizeof request);
        size_t command = be16toh(request.command), length = be32toh(request.length);
        size_t whole = sizeof request + (command == WRITE ? length : 0);
        size_t reply = command == WRITE ? sizeof(Simple) : sizeof(Chunk) + length;
        if (be32toh(request.magic) != REQUEST_MAGIC || request.flags || command > WRITE || whole > c->in_size ||
            reply > room)
            return;
        if (held < whole) {
            batch->missing = whole - held;
            return;
        }
        Span span = {be64toh(request.offset), length, c->in + batch->end + sizeof request};
        if (command == WRITE)
            batch->writes[batch->write_count] = span, batch->write_requests[batch->write_count++] = request;
        else
            batch->reads[batch->read_count] = span, batch->read_requests[batch->read_count++] = request;
        batch->end += whole;
        room -= reply;
    }
}

static void put(Connection *c, const void *bytes, size_t size) {
    memcpy(c->out + c->replied, bytes, size);
    c->replied += size;
}

/* Returns 0 if the lane declined. What it declined is then still in the buffer, and nothing else is. */
static int answer(Connection *c, Batch *batch) {
    if (batch->write_count && !lane_write(c->lane, batch->writes, batch->write_count))
        return 0;
    c->at = batch->end;
    for (size_t i = 0; i < batch->write_count; i++)
        put(c, &(Simple){htobe32(SIMPLE_MAGIC), 0, batch->write_requests[i].cookie}, sizeof(Simple));

    size_t before_reads = c->replied;
    for (size_t i = 0; i < batch->read_count; i++) {
        const Request *request = &batch->read_requests[i];
        Chunk chunk = {htobe32(CHUNK_MAGIC), htobe16(DONE), htobe16(OFFSET_DATA), request->cookie,
                       htobe32(8 + batch->reads[i].length), request->offset};
        Simple simple = {htobe32(SIMPLE_MAGIC), 0, request->cookie};
        c->structured ? put(c, &chunk, sizeof chunk) : put(c, &simple, sizeof simple);
        batch->reads[i].data = c->out + c->replied;
        c->replied += batch->reads[i].length;
    }
    if (!batch->read_count || lane_read(c->lane, batch->reads, batch->read_count))
        return 1;
    c->replied = before_reads;
    c->at -= batch->read_count * sizeof(Request);
    memcpy(c->in + c->at, batch->read_requests, batch->read_count * sizeof(Request));
    return 0;
}

/* Never blocks. A client that is slow to take its replies is left to Python too. */
static int send_replies(Connection *c) {
    ssize_t sent = c->replied ? send(c->socket, c->out, c->replied, MSG_DONTWAIT | MSG_NOSIGNAL) : 0;
    c->sent = sent > 0 ? sent : 0;
    if (c->sent < c->replied)
        return 0;
    c->sent = c->replied = 0;
    return 1;
}

static int64_t now_ms(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    return now.tv_sec * 1000LL + now.tv_nsec / 1000000;
}

/* Waits as long as it takes for a request to begin, but only until `deadline` for the rest of one. */
static int receive(Connection *c, size_t missing, int64_t *deadline) {
    size_t held = c->end - c->at, most = held + missing > LOOK_AHEAD ? held + missing : LOOK_AHEAD;
    if (c->at)
        memmove(c->in, c->in + c->at, held);
    c->at = 0, c->end = held;
    if (held && !*deadline)
        *deadline = now_ms() + PATIENCE_MS;
    for (;;) {
        ssize_t got = recv(c->socket, c->in + held, most - held, held ? MSG_DONTWAIT : 0);
        if (got > 0) {
            c->end += got;
            return 1;
        }
        if (!got || !held || errno != EAGAIN)
            return 0;
        int64_t left = *deadline - now_ms();
        if (left <= 0 || poll(&(struct pollfd){c->socket, POLLIN, 0}, 1, left) <= 0)
            return 0;
    }
}

static void serve(Connection *c) {
    Batch batch;
    for (int64_t deadline = 0;;) {
        gather(c, &batch);
        if (batch.end > c->at) {
            int answered = answer(c, &batch);
            if (!send_replies(c) || !answered)
                return;
            deadline = 0;
        } else if (!batch.missing || (deadline && now_ms() > deadline) || !receive(c, batch.missing, &deadline))
            return;
    }
}

PyObject *py_serve_nbd(PyObject *module, PyObject *args) {
    Connection c = {0};
    Py_buffer in, out;
    Py_ssize_t at, end;
    if (!PyArg_ParseTuple(args, "O!ipw*nnw*", &lane_type, &c.lane, &c.socket, &c.structured, &in, &at, &end, &out))
        return NULL;
    int ok = 0 <= at && at <= end && end <= in.len && in.len >= LOOK_AHEAD;
    if (ok) {
        c.in = in.buf, c.in_size = in.len, c.at = at, c.end = end, c.out = out.buf, c.out_size = out.len;
        Py_BEGIN_ALLOW_THREADS
        serve(&c);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&in);
    PyBuffer_Release(&out);
    return ok ? Py_BuildValue("nnnn", c.at, c.end, c.sent, c.replied)
              : PyErr_Format(PyExc_ValueError, "the positions do not fit the buffer");
}
