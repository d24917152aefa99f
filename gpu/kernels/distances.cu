// How far each vertex is from reaching its source, for a batch of sources: a breadth-first search backwards.
// A hash table holds only the pairs that are reached, so its size does not depend on the size of the graph.

__device__ inline u64 pair_key(int source, int vertex) { return (u64)(source + 1) << 32 | (u64)vertex; }
__device__ inline u64 first_place(u64 key, i64 mask) { return (key * 0x9e3779b97f4a7c15ULL >> 32) & mask; }

// The hops from `vertex` to `source`, or `far`, a lower bound for the pairs that are not in the table.
__device__ inline i64 hops_to(const u64* keys, const int* hops, i64 mask, int source, int vertex, i64 far) {
  u64 key = pair_key(source, vertex), place = first_place(key, mask);
  for (i64 tries = 0; tries <= mask && keys[place]; tries++, place = (place + 1) & mask)
    if (keys[place] == key) return hops[place];
  return far;
}

// Enters the predecessors of the queue's entries `first .. first + count` at `level`, and queues the new ones.
// `*queued` reaches `capacity` if some may have been left out.
extern "C" __global__ void reach_back(const int* in_offsets, const int* in_tails, int* queue_source, int* queue_vertex,
                                      i64 first, i64 count, const i64* ends, i64 level, u64* keys, int* hops, i64 mask,
                                      u64* queued, i64 capacity) {
  for (i64 index = thread_index(); index < ends[count - 1]; index += thread_count()) {
    i64 unit = index, entry = first + locate(ends, count, &unit);
    int source = queue_source[entry], tail = in_tails[in_offsets[queue_vertex[entry]] + unit];
    if (tail <= source) continue;
    u64 key = pair_key(source, tail), place = first_place(key, mask), found = key;
    for (i64 tries = 0; tries <= mask; tries++, place = (place + 1) & mask) {
      found = atomicCAS(keys + place, 0ULL, key);
      if (found == 0 || found == key) break;
    }
    if (found == key) continue;
    if (found == 0) hops[place] = (int)level;
    i64 at = atomicAdd(queued, 1ULL);
    if (at >= capacity) return;
    queue_source[at] = source;
    queue_vertex[at] = tail;
  }
}
