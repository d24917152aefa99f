// Girth (Dinneen, Khosravani and Wei 2012). Cycles compare as `length << 32 | root`, and `*best` is the least so far.

__device__ inline void report(u64* best, i64 length, i64 root) { atomicMin(best, (u64)length << 32 | (u64)root); }

// A block per root searches the vertices above it. Each block has `order` entries of `levels`, all 0, and of `queues`.
extern "C" __global__ void girth_by_search(const int* offsets, const int* heads, i64 order, i64 undirected,
                                           i64 first_root, i64 stop_root, int* levels, int* queues, u64* best) {
  __shared__ int queued;
  __shared__ u64 known;
  int *level = levels + blockIdx.x * order, *queue = queues + blockIdx.x * order;
  for (i64 root = first_root + blockIdx.x; root < stop_root; root += gridDim.x) {
    if (threadIdx.x == 0) queue[0] = (int)root, level[root] = 1, queued = 1;
    for (int depth = 1, done = 0;; depth++) {
      if (threadIdx.x == 0) known = atomicAdd(best, 0ULL);
      __syncthreads();
      int end = queued;
      bool hopeless = known <= ((u64)(undirected ? 2 * depth - 1 : depth) << 32 | (u64)root);
      __syncthreads();
      if (done == end || hopeless) break;
      for (int at = done + threadIdx.x; at < end; at += BLOCK)
        for (int arc = offsets[queue[at]]; arc < offsets[queue[at] + 1] && heads[arc] >= root; arc++) {
          int head = heads[arc], other = atomicCAS(level + head, 0, depth + 1);
          if (other == 0) queue[atomicAdd(&queued, 1)] = head;
          else if (undirected ? other >= depth : head == root) report(best, depth + other - 1, root);
        }
      done = end;
      __syncthreads();
    }
    for (int at = threadIdx.x; at < queued; at += BLOCK) level[queue[at]] = 0;
    __syncthreads();
  }
}

// A Boolean matrix has a row of `words` words per vertex; bit `b` of the row stands for the root `first_root + b`.
extern "C" __global__ void identity_columns(i64 order, i64 words, i64 first_root, u64* matrix, u64* seen) {
  for (i64 index = thread_index(); index < order * words; index += thread_count()) {
    i64 bit = index / words - first_root - index % words * 64;
    matrix[index] = seen[index] = bit >= 0 && bit < 64 ? 1ULL << bit : 0;
  }
}

// Multiplies by the adjacency matrix, keeping only the entries that no lower power had.
extern "C" __global__ void girth_by_power(const int* offsets, const int* heads, i64 order, i64 undirected, i64 words,
                                          i64 first_root, i64 power, const u64* matrix, u64* product, u64* seen,
                                          u64* best, u64* alive) {
  bool any = false;
  for (i64 index = thread_index(); index < order * words; index += thread_count()) {
    i64 vertex = index / words, word = index % words, root = first_root + word * 64;
    u64 once = 0, twice = 0;
    for (int arc = offsets[vertex]; arc < offsets[vertex + 1]; arc++) {
      u64 bits = matrix[heads[arc] * words + word];
      twice |= once & bits;
      once |= bits;
    }
    if (undirected) {
      u64 odd = once & matrix[index], even = twice & ~seen[index];
      if (odd) report(best, 2 * power - 1, root + __ffsll(odd) - 1);
      if (even) report(best, 2 * power, root + __ffsll(even) - 1);
    } else if (vertex >= root && vertex < root + 64 && once >> (vertex - root) & 1) {
      report(best, power, vertex);
    }
    product[index] = once & ~seen[index];
    seen[index] |= once;
    any |= product[index] != 0;
  }
  if (any) atomicExch(alive, 1ULL);
}
