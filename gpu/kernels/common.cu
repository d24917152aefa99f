// Compiled in front of the other files. Every kernel argument is a pointer or an i64. BLOCK is set by the driver.

typedef long long i64;
typedef unsigned long long u64;

#define SATURATED 0x7fffffffffffffffULL
#define NARROW (8 * BLOCK)  // a level with no more arcs is not worth a return to the host

__device__ inline i64 thread_index() { return (i64)blockIdx.x * BLOCK + threadIdx.x; }
__device__ inline i64 thread_count() { return (i64)gridDim.x * BLOCK; }

__device__ inline u64 fresh(const u64* counter) { return *(const volatile u64*)counter; }

__device__ inline u64 plus(u64 a, u64 b) { return a + b < SATURATED ? a + b : SATURATED; }

// `weight` is positive and below 2^31, so small counts need no division.
__device__ inline u64 times(u64 count, u64 weight) {
  return count >> 32 == 0 || count <= SATURATED / weight ? count * weight : SATURATED;
}

// An add that finds or makes the total too large resets it, so the last write is always SATURATED.
__device__ inline void atomic_plus(u64* total, u64 amount) {
  u64 before = atomicAdd(total, amount);
  if (before >= SATURATED || before + amount >= SATURATED) atomicExch(total, SATURATED);
}

// Work is numbered across all items, whose running totals are `ends`. One thread takes one unit, so the
// neighbours of a hub spread over whole warps. Returns the item; `unit` becomes the index within it.
__device__ inline i64 locate(const i64* ends, i64 items, i64* unit) {
  i64 low = 0, high = items - 1;
  while (low < high) {
    i64 middle = (low + high) / 2;
    if (ends[middle] > *unit) high = middle;
    else low = middle + 1;
  }
  if (low) *unit -= ends[low - 1];
  return low;
}

// Reserves `count` places per thread with a block-level scan and one atomic; returns the thread's first.
// Every thread of the block must call it.
__device__ inline i64 reserve(u64* used, int count) {
  __shared__ int sums[BLOCK];
  __shared__ u64 base;
  int thread = threadIdx.x;
  sums[thread] = count;
  __syncthreads();
  for (int stride = 1; stride < BLOCK; stride *= 2) {
    int left = thread >= stride ? sums[thread - stride] : 0;
    __syncthreads();
    sums[thread] += left;
    __syncthreads();
  }
  if (thread == BLOCK - 1) base = atomicAdd(used, (u64)sums[thread]);
  __syncthreads();
  return base + sums[thread] - count;
}

// Leaves the running totals of the threads' `units` in `ends`, and returns whether they come to at most `most`.
// Every thread of the block must call it, and all get the same answer.
__device__ inline bool is_narrow(int units, i64* ends, i64 most) {
  __shared__ u64 total;
  if (!threadIdx.x) total = 0;
  units = units > NARROW ? NARROW + 1 : units;
  ends[threadIdx.x] = reserve(&total, units) + units;
  __syncthreads();
  return ends[BLOCK - 1] <= (most < NARROW ? most : NARROW);
}
