/* How two blocks differ, and how random one looks. */
#include <string.h>

#include "kernels.h"

static uint32_t xor_portable(const uint8_t *a, const uint8_t *b, uint8_t *out, size_t size) {
    uint32_t changed = 0;
    for (size_t at = 0; at < size; at += 128) {
        /* A local copy lets the compiler vectorise even though `out` may be `a`. */
        uint8_t piece[128], count = 0;
        for (size_t i = 0; i < sizeof piece; i++) {
            piece[i] = a[at + i] ^ b[at + i];
            count += piece[i] != 0;
        }
        if (out)
            memcpy(out + at, piece, sizeof piece);
        changed += count;
    }
    return changed;
}

#ifdef AVX2
AVX2 static uint32_t xor_avx2(const uint8_t *a, const uint8_t *b, uint8_t *out, size_t size) {
    const __m256i zero = _mm256_setzero_si256();
    __m256i totals = zero;
    for (size_t sector = 0; sector < size; sector += SECTOR) {
        __m256i equal = zero; /* 32 counters of one byte, which a sector cannot overflow */
        for (size_t at = sector; at < sector + SECTOR; at += 32) {
            /* The processor's own prefetch stops at the end of each page. */
            __builtin_prefetch((const void *)((uintptr_t)a + at + 2048));
            __builtin_prefetch((const void *)((uintptr_t)b + at + 2048));
            __m256i piece = _mm256_xor_si256(_mm256_loadu_si256((const __m256i *)(a + at)),
                                             _mm256_loadu_si256((const __m256i *)(b + at)));
            equal = _mm256_sub_epi8(equal, _mm256_cmpeq_epi8(piece, zero));
            if (out)
                _mm256_storeu_si256((__m256i *)(out + at), piece);
        }
        totals = _mm256_add_epi64(totals, _mm256_sad_epu8(equal, zero));
    }
    return size - (totals[0] + totals[1] + totals[2] + totals[3]);
}
#endif

/* Counts the bytes that differ and, unless `out` is NULL, stores a XOR b there. `out` may be `a`. */
uint32_t block_xor(const uint8_t *a, const uint8_t *b, uint8_t *out, size_t size) {
#ifdef AVX2
    if (have_avx2())
        return xor_avx2(a, b, out, size);
#endif
    return xor_portable(a, b, out, size);
}

#define SAMPLES 8
#define SAMPLE 32

static const uint8_t *sample_of(const uint8_t *block, size_t size, size_t number) {
    return block + (number + 1) * (size / SAMPLES) - SAMPLE;
}

#ifdef AVX2
/* Keeps the set of values in one register: a shift of 64 or more leaves nothing in the other three lanes. */
AVX2 static uint32_t variety_avx2(const uint8_t *block, size_t size) {
    const __m256i one = _mm256_set1_epi64x(1), bases = _mm256_set_epi64x(192, 128, 64, 0);
    const __m256i low_byte = _mm256_set1_epi64x(0xFF);
    __m256i seen = _mm256_setzero_si256();
    for (size_t number = 0; number < SAMPLES; number++) {
        const uint8_t *sample = sample_of(block, size, number);
        __builtin_prefetch((const void *)((uintptr_t)sample + size));
        for (size_t i = 0; i < SAMPLE; i++) {
            __m256i value = _mm256_and_si256(_mm256_set1_epi8(sample[i]), low_byte);
            seen = _mm256_or_si256(seen, _mm256_sllv_epi64(one, _mm256_xor_si256(value, bases)));
        }
    }
    uint32_t distinct = 0;
    for (size_t lane = 0; lane < 4; lane++)
        distinct += __builtin_popcountll(seen[lane]);
    return distinct;
}
#endif

/* The number of distinct values in a sample of 256 bytes: the last 32 of each eighth of the block. */
uint32_t block_variety(const uint8_t *block, size_t size) {
#ifdef AVX2
    if (have_avx2())
        return variety_avx2(block, size);
#endif
    uint8_t seen[256] = {0};
    for (size_t number = 0; number < SAMPLES; number++)
        for (size_t i = 0; i < SAMPLE; i++)
            seen[sample_of(block, size, number)[i]] = 1;
    uint16_t distinct = 0;
    for (size_t i = 0; i < sizeof seen; i++)
        distinct += seen[i];
    return distinct;
}
