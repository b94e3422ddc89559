/* Reads and writes rows at scattered offsets. Neighbours share a system call; a negative offset skips a row. */
#define _FILE_OFFSET_BITS 64
#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "kernels.h"

static size_t neighbours(const int64_t *offsets, size_t count, size_t size) {
    size_t run = 1;
    if (offsets[0] >= 0)
        while (run < count && (uint64_t)offsets[run] == (uint64_t)offsets[run - 1] + size)
            run++;
    return run;
}

/* What lies past the end of the file reads as zeros. */
int read_rows(int fd, const int64_t *offsets, size_t count, uint8_t *rows, size_t size) {
    for (size_t row = 0, run; row < count; row += run) {
        run = neighbours(offsets + row, count - row, size);
        for (size_t done = 0; offsets[row] >= 0 && done < run * size;) {
            uint8_t *into = rows + row * size + done;
            ssize_t got = pread(fd, into, run * size - done, offsets[row] + done);
            if (got < 0 && errno != EINTR)
                return errno;
            if (got == 0) {
                memset(into, 0, run * size - done);
                break;
            }
            done += got > 0 ? got : 0;
        }
    }
    return 0;
}

int write_rows(int fd, const int64_t *offsets, size_t count, const uint8_t *rows, size_t size) {
    for (size_t row = 0, run; row < count; row += run) {
        run = neighbours(offsets + row, count - row, size);
        for (size_t done = 0; offsets[row] >= 0 && done < run * size;) {
            ssize_t put = pwrite(fd, rows + row * size + done, run * size - done, offsets[row] + done);
            if (put < 0 && errno != EINTR)
                return errno;
            if (put == 0)
                return ENOSPC;
            done += put > 0 ? put : 0;
        }
    }
    return 0;
}
