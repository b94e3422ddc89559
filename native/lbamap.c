/* A hash table from block address to a place in the journal: open addressing, at most half full, no removal. */
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

static Slot *probe(const Map *map, int64_t lba) {
    size_t at = ((uint64_t)lba * 0x9E3779B97F4A7C15ULL) >> (64 - __builtin_ctzll(map->capacity));
    while (map->slots[at].offset != ABSENT && map->slots[at].lba != lba)
        at = (at + 1) & (map->capacity - 1);
    return &map->slots[at];
}

/* Makes room for `more` entries. Returns 0, or -1 with the map unchanged if there is no memory. */
int map_reserve(Map *map, size_t more) {
    Map grown = {.capacity = map->capacity ? map->capacity : 64};
    while (grown.capacity < 2 * (map->count + more))
        grown.capacity *= 2;
    if (grown.capacity == map->capacity)
        return 0;
    if (!(grown.slots = malloc(grown.capacity * sizeof(Slot))))
        return -1;
    memset(grown.slots, 0xFF, grown.capacity * sizeof(Slot));
    for (size_t i = 0; i < map->capacity; i++)
        if (map->slots[i].offset != ABSENT)
            map_put(&grown, map->slots[i].lba, map->slots[i].offset, map->slots[i].sum);
    free(map->slots);
    *map = grown;
    return 0;
}

void map_put(Map *map, int64_t lba, int64_t offset, uint64_t sum) {
    Slot *slot = probe(map, lba);
    map->count += slot->offset == ABSENT;
    *slot = (Slot){lba, offset, sum};
}

const Slot *map_get(const Map *map, int64_t lba) {
    const Slot *slot = map->count ? probe(map, lba) : NULL;
    return slot && slot->offset != ABSENT ? slot : NULL;
}
