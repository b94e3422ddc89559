/* The checksum of a block: 0 if it is all zeros, otherwise its XXH3-64 (or 1, should that be 0).
 *
 * This follows the published XXH3 specification, for the one case that blocks need: long inputs made of
 * whole 64-byte stripes, with the default secret. The xxhash package cannot hash a batch in one call. */
#include <string.h>

#include "kernels.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "The native kernels are for little-endian machines."
#endif

#define STRIPE 64
#define STRIPES_PER_ROUND 16
#define SCRAMBLE_KEY (SECRET + 128)
#define LAST_STRIPE_KEY (SECRET + 121)
#define MERGE_KEY (SECRET + 11)
#define PRIME32 0x9E3779B1U
#define PRIME64 0x9E3779B185EBCA87ULL

static const uint8_t SECRET[] =
    "\xb8\xfe\x6c\x39\x23\xa4\x4b\xbe\x7c\x01\x81\x2c\xf7\x21\xad\x1c\xde\xd4\x6d\xe9\x83\x90\x97\xdb"
    "\x72\x40\xa4\xa4\xb7\xb3\x67\x1f\xcb\x79\xe6\x4e\xcc\xc0\xe5\x78\x82\x5a\xd0\x7d\xcc\xff\x72\x21"
    "\xb8\x08\x46\x74\xf7\x43\x24\x8e\xe0\x35\x90\xe6\x81\x3a\x26\x4c\x3c\x28\x52\xbb\x91\xc3\x00\xcb"
    "\x88\xd0\x65\x8b\x1b\x53\x2e\xa3\x71\x64\x48\x97\xa2\x0d\xf9\x4e\x38\x19\xef\x46\xa9\xde\xac\xd8"
    "\xa8\xfa\x76\x3f\xe3\x9c\x34\x3f\xf9\xdc\xbb\xc7\xc7\x0b\x4f\x1d\x8a\x51\xe0\x4b\xcd\xb4\x59\x31"
    "\xc8\x9f\x7e\xc9\xd9\x78\x73\x64\xea\xc5\xac\x83\x34\xd3\xeb\xc3\xc5\x81\xa0\xff\xfa\x13\x63\xeb"
    "\x17\x0d\xdd\x51\xb7\xf0\xda\x49\xd3\x16\x55\x26\x29\xd4\x68\x9e\x2b\x16\xbe\x58\x7d\x47\xa1\xfc"
    "\x8f\xf8\xb8\xd1\x7a\xd0\x31\xce\x45\xcb\x3a\x8f\x95\x16\x04\x28\xaf\xd7\xfb\xca\xbb\x4b\x40\x7e";

static inline uint64_t word(const uint8_t *bytes, size_t index) {
    uint64_t value;
    memcpy(&value, bytes + 8 * index, 8);
    return value;
}

/* Adds `count` stripes to the eight lanes. The key moves on by 8 bytes with each stripe. */
typedef void Accumulate(uint64_t *lanes, const uint8_t *data, const uint8_t *key, size_t count);

static void accumulate_portable(uint64_t *lanes, const uint8_t *data, const uint8_t *key, size_t count) {
    for (; count; count--, data += STRIPE, key += 8) {
        for (size_t i = 0; i < 8; i++) {
            uint64_t keyed = word(data, i) ^ word(key, i);
            lanes[i] += word(data, i ^ 1) + (keyed & 0xFFFFFFFF) * (keyed >> 32);
        }
    }
}

#ifdef AVX2
AVX2 static inline __m256i half_stripe(const uint8_t *data, const uint8_t *key) {
    __m256i plain = _mm256_loadu_si256((const __m256i *)data);
    __m256i keyed = _mm256_xor_si256(plain, _mm256_loadu_si256((const __m256i *)key));
    __m256i neighbours = _mm256_shuffle_epi32(plain, _MM_SHUFFLE(1, 0, 3, 2));
    return _mm256_add_epi64(neighbours, _mm256_mul_epu32(keyed, _mm256_srli_epi64(keyed, 32)));
}

AVX2 static void accumulate_avx2(uint64_t *lanes, const uint8_t *data, const uint8_t *key, size_t count) {
    __m256i *halves = (__m256i *)lanes;
    __m256i low = _mm256_loadu_si256(halves), high = _mm256_loadu_si256(halves + 1);
    for (; count; count--, data += STRIPE, key += 8) {
        __builtin_prefetch((const void *)((uintptr_t)data + 2048));
        low = _mm256_add_epi64(low, half_stripe(data, key));
        high = _mm256_add_epi64(high, half_stripe(data + 32, key + 32));
    }
    _mm256_storeu_si256(halves, low);
    _mm256_storeu_si256(halves + 1, high);
}
#endif

static uint64_t xxh3(const uint8_t *data, size_t size, Accumulate *accumulate) {
    uint64_t lanes[8] = {0xC2B2AE3D, PRIME64, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9,
                         0x85EBCA77C2B2AE63, 0x85EBCA77, 0x27D4EB2F165667C5, PRIME32};
    size_t left = size / STRIPE - 1;
    for (; left >= STRIPES_PER_ROUND; left -= STRIPES_PER_ROUND, data += STRIPES_PER_ROUND * STRIPE) {
        accumulate(lanes, data, SECRET, STRIPES_PER_ROUND);
        for (size_t i = 0; i < 8; i++)
            lanes[i] = (lanes[i] ^ lanes[i] >> 47 ^ word(SCRAMBLE_KEY, i)) * PRIME32;
    }
    accumulate(lanes, data, SECRET, left);
    accumulate(lanes, data + left * STRIPE, LAST_STRIPE_KEY, 1);

    uint64_t hash = size * PRIME64;
    for (size_t i = 0; i < 8; i += 2) {
        __uint128_t product = lanes[i] ^ word(MERGE_KEY, i);
        product *= lanes[i + 1] ^ word(MERGE_KEY, i + 1);
        hash += (uint64_t)product ^ (uint64_t)(product >> 64);
    }
    hash = (hash ^ hash >> 37) * 0x165667919E3779F9ULL;
    return hash ^ hash >> 32;
}

uint64_t block_checksum(const uint8_t *block, size_t size) {
    if (word(block, 0) == 0 && memcmp(block, block + 8, size - 8) == 0)
        return 0;
    Accumulate *accumulate = accumulate_portable;
#ifdef AVX2
    if (have_avx2())
        accumulate = accumulate_avx2;
#endif
    uint64_t hash = xxh3(block, size, accumulate);
    return hash ? hash : 1;
}
