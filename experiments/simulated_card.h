// What simulated_card.py's translation of PTX needs: threads, their meetings, and memory.
//
// A thread runs alone as far as its next shuffle or barrier, and a warp as far as its next barrier.
// No real schedule is more uneven, so a missing barrier shows in one of the two orders.
#include <algorithm>
#include <cmath>
#include <csetjmp>
#include <cstdint>
#include <cstring>
#include <ucontext.h>
#include <vector>

using u8 = uint8_t; using u16 = uint16_t; using u32 = uint32_t; using u64 = uint64_t;
using s8 = int8_t; using s16 = int16_t; using s32 = int32_t; using s64 = int64_t;
using u128 = unsigned __int128; using s128 = __int128;
using f32 = float; using f64 = double; using pred = bool;

struct Param { alignas(16) u8 bytes[32]; };
enum Status { FINE, OUT_OF_BOUNDS, DIVERGED };
constexpr int ENDED = -1, STACK = 1 << 18;

struct Thread {
  jmp_buf resume;
  int number, waits_at;  // a barrier's line, or a shuffle's line negated
  bool started, turn;
  u64 stack;  // local addresses count from here
  u64 offered[2];  // two, so that a thread can offer again while the others still read
};

static std::vector<Thread> threads;
static Thread* self;
static jmp_buf scheduler, failure;
static u64 block, *arguments, *spans, span_count, shared_size, executed;
alignas(16) static u8 shared[1 << 16];
static void kernel();

template <class T> T as(u64 bits) { T value; memcpy(&value, &bits, sizeof value); return value; }
template <class T> u64 bits(T value) { u64 b = 0; memcpy(&b, &value, sizeof value); return b; }

template <class To, class From> To saturated(From x) {
  using limits = std::numeric_limits<To>;
  if (x != x) return sizeof(To) == 8 ? limits::min() : 0;
  return x <= From(limits::min()) ? limits::min() : x >= From(limits::max()) ? limits::max() : To(x);
}

static u8* in_global(u64 address, u64 size) {
  for (u64 n = 0; n < span_count && address % size == 0; n++)
    if (spans[2 * n] <= address && address + size <= spans[2 * n + 1]) return (u8*)address;
  _longjmp(failure, OUT_OF_BOUNDS);
}

static u8* in_shared(u32 address, u64 size) {
  if (address + size > shared_size || address % size) _longjmp(failure, OUT_OF_BOUNDS);
  return shared + address;
}

static void wait_at(int place) {
  self->waits_at = place;
  if (!_setjmp(self->resume)) _longjmp(scheduler, 1);
}

static void offer(u64 value, int line, u32 members = ~0u) {
  if (~members) _longjmp(failure, DIVERGED);
  self->offered[self->turn = !self->turn] = value;
  wait_at(-1 - line);
}

static u64 of_lane(int lane) { return threads[(self->number & ~31) + lane].offered[self->turn]; }

static void thread_main() {
  kernel();
  wait_at(ENDED);
}

static void run_thread(int number, char* stacks) {
  self = &threads[number];
  if (_setjmp(scheduler)) return;
  if (self->started) _longjmp(self->resume, 1);
  ucontext_t context;
  getcontext(&context);
  self->stack = u64(stacks) + u64(number) * STACK;
  context.uc_stack = {(void*)self->stack, 0, STACK};
  makecontext(&context, thread_main, 0);
  self->started = true;
  setcontext(&context);
}

static int common_place(int first, int count) {
  for (int n = first; n < first + count; n++)
    if (threads[n].waits_at != threads[first].waits_at) _longjmp(failure, DIVERGED);
  return threads[first].waits_at;
}

extern "C" int launch(u64 blocks, int count, int backwards, u64 shared_bytes, u64* given,
                      u64* valid, u64 valid_count, char* stacks, u64* instructions) {
  arguments = given, spans = valid, span_count = valid_count, shared_size = shared_bytes;
  if (int status = _setjmp(failure)) return status;
  for (u64 turn = executed = 0; turn < blocks; turn++) {
    block = backwards ? blocks - 1 - turn : turn;
    memset(shared, 0xAB, shared_size);
    threads.assign(count, Thread{});
    for (int n = 0; n < count; n++) threads[n].number = n;
    do
      for (int warp = 0; warp < count; warp += 32) {
        int first = backwards ? count - 32 - warp : warp;
        do
          for (int n = 0; n < 32; n++) run_thread(first + (backwards ? 31 - n : n), stacks);
        while (common_place(first, 32) < ENDED);
      }
    while (common_place(0, count) != ENDED);
  }
  *instructions = executed;
  return FINE;
}
