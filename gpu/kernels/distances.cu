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

struct Reach {
  const int *in_offsets, *in_tails;
  int *queue_source, *queue_vertex;
  u64* keys;
  int* hops;
  u64* queued;   // reaches `capacity` if some pairs may have been left out
  i64 capacity;  // of the queue; the table has twice as many places
};

// Enters at `level` the predecessors of the queue's entries `first .. first + count`, and queues the new ones.
// A thread may add one pair after the queue is full, so at most `capacity / 2` take part: the table then stays a
// quarter empty, whatever the grid, and a miss ends soon.
__device__ inline void enter_level(Reach reach, i64 first, i64 count, const i64* ends, i64 level) {
  const i64 mask = 2 * reach.capacity - 1, half = reach.capacity / 2;
  const i64 threads = thread_count() < half ? thread_count() : half;
  for (i64 index = thread_index(); thread_index() < threads && index < ends[count - 1]; index += threads) {
    if (fresh(reach.queued) >= (u64)reach.capacity) return;
    i64 unit = index, entry = first + locate(ends, count, &unit);
    int source = reach.queue_source[entry], tail = reach.in_tails[reach.in_offsets[reach.queue_vertex[entry]] + unit];
    if (tail <= source) continue;
    u64 key = pair_key(source, tail), place = first_place(key, mask), found;
    while ((found = atomicCAS(reach.keys + place, 0ULL, key)) && found != key) place = (place + 1) & mask;
    if (found) continue;
    reach.hops[place] = (int)level;
    i64 at = atomicAdd(reach.queued, 1ULL);
    if (at >= reach.capacity) return;
    reach.queue_source[at] = source;
    reach.queue_vertex[at] = tail;
  }
}

enum { QUEUED, FIRST, LEVEL };  // a search's state. The entries from FIRST to QUEUED lead to LEVEL

extern "C" __global__ void reach_back(const int* in_offsets, const int* in_tails, int* queue_source, int* queue_vertex,
                                      u64* keys, int* hops, u64* state, i64 capacity, i64 first, i64 count,
                                      const i64* ends, i64 level) {
  Reach reach{in_offsets, in_tails, queue_source, queue_vertex, keys, hops, state + QUEUED, capacity};
  enter_level(reach, first, count, ends, level);
  if (!thread_index()) state[FIRST] = first + count, state[LEVEL] = level + 1;
}

// One block runs the levels below `bound` for as long as they are narrow.
extern "C" __global__ void reach_back_narrowly(const int* in_offsets, const int* in_tails, int* queue_source,
                                               int* queue_vertex, u64* keys, int* hops, u64* state, i64 capacity,
                                               i64 bound) {
  __shared__ i64 ends[BLOCK];
  Reach reach{in_offsets, in_tails, queue_source, queue_vertex, keys, hops, state + QUEUED, capacity};
  i64 first = state[FIRST], level = state[LEVEL];
  for (;; level++) {
    __syncthreads();
    const i64 end = fresh(reach.queued), count = end - first;
    if (!count || count > BLOCK || end >= capacity || level >= bound) break;
    const int vertex = threadIdx.x < count ? queue_vertex[first + threadIdx.x] : -1;
    if (!is_narrow(vertex < 0 ? 0 : in_offsets[vertex + 1] - in_offsets[vertex], ends, NARROW)) break;
    enter_level(reach, first, count, ends, level);
    first = end;
  }
  if (!threadIdx.x) state[FIRST] = first, state[LEVEL] = level;
}
