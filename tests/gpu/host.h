// Enough of CUDA to run the kernels on the host: each thread of a block is a real thread, with real barriers and
// atomics. One copy of the library runs one block at a time, so `static` is that block's shared memory.
#include <pthread.h>

#define __global__
#define __device__
#define __shared__ static

struct Index { unsigned x; };
static thread_local Index threadIdx, blockIdx;
static Index gridDim;
static pthread_barrier_t block_barrier, launch_barrier;

static void __syncthreads() { pthread_barrier_wait(&block_barrier); }
static int __ffsll(long long bits) { return __builtin_ffsll(bits); }

template <class T> T atomicAdd(T* place, T value) { return __atomic_fetch_add(place, value, __ATOMIC_RELAXED); }
template <class T> T atomicExch(T* place, T value) { return __atomic_exchange_n(place, value, __ATOMIC_RELAXED); }
static long long swaps;
extern "C" long long count_swaps() { return swaps; }
template <class T> T atomicCAS(T* place, T expected, T value) {
  atomicAdd(&swaps, 1LL);
  __atomic_compare_exchange_n(place, &expected, value, false, __ATOMIC_RELAXED, __ATOMIC_RELAXED);
  return expected;
}
template <class T> T atomicMin(T* place, T value) {
  T seen = __atomic_load_n(place, __ATOMIC_RELAXED);
  while (value < seen && !__atomic_compare_exchange_n(place, &seen, value, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED)) {}
  return seen;
}

static void (*entry)(const long long*);
static const long long* arguments;
static unsigned first_block, block_stride;

static void* run_thread(void* index) {
  threadIdx.x = (unsigned)(long)index;
  for (;;) {
    pthread_barrier_wait(&launch_barrier);
    for (blockIdx.x = first_block; blockIdx.x < gridDim.x; blockIdx.x += block_stride) {
      entry(arguments);
      __syncthreads();
    }
    pthread_barrier_wait(&launch_barrier);
  }
}

extern "C" void start_threads(long block) {
  pthread_barrier_init(&block_barrier, nullptr, block);
  pthread_barrier_init(&launch_barrier, nullptr, block + 1);
  pthread_t thread;
  for (long index = 0; index < block; index++) pthread_create(&thread, nullptr, run_thread, (void*)index);
}

extern "C" void begin_launch(void (*kernel)(const long long*), const long long* words, int blocks, int first, int stride) {
  entry = kernel, arguments = words, gridDim.x = blocks, first_block = first, block_stride = stride;
  pthread_barrier_wait(&launch_barrier);
}

extern "C" void end_launch() { pthread_barrier_wait(&launch_barrier); }
