/* Loops over rows of equal size. None of them touches a Python object, so all can run without the GIL. */
#ifndef BLOCKPROT_KERNELS_H
#define BLOCKPROT_KERNELS_H

#include <stddef.h>
#include <stdint.h>

#if defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>
#define AVX2 __attribute__((target("avx2")))
#define have_avx2() __builtin_cpu_supports("avx2")
#endif

/* Blocks are a multiple of this many bytes. */
#define SECTOR 512

/* checksum.c */
uint64_t block_checksum(const uint8_t *block, size_t size);

/* compare.c */
uint32_t block_xor(const uint8_t *a, const uint8_t *b, uint8_t *out, size_t size);
uint32_t block_variety(const uint8_t *block, size_t size);

/* scatter.c: both return 0 or an errno. */
int read_rows(int fd, const int64_t *offsets, size_t count, uint8_t *rows, size_t size);
int write_rows(int fd, const int64_t *offsets, size_t count, const uint8_t *rows, size_t size);

/* lbamap.c */
#define ABSENT (-1)
#define ZEROED (-2)

typedef struct {
    int64_t lba, offset; /* a slot is free while its offset is ABSENT */
    uint64_t sum;
} Slot;

typedef struct {
    Slot *slots;
    size_t capacity, count;
} Map;

int map_reserve(Map *map, size_t more);
void map_put(Map *map, int64_t lba, int64_t offset, uint64_t sum);
const Slot *map_get(const Map *map, int64_t lba);

#endif
