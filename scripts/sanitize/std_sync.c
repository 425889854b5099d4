// Tells ThreadSanitizer of the synchronisation in Rust's standard library that it cannot see,
// because the library comes compiled without it. The linker sends each call here first.
//
// sanitize.sh defines the names in capitals as the mangled names of the functions in `std`.

#include <stdbool.h>
#include <stdint.h>

void __tsan_acquire(void *address);
void __tsan_release(void *address);
void AnnotateIgnoreWritesBegin(const char *file, int line);
void AnnotateIgnoreWritesEnd(const char *file, int line);

#define JOIN(prefix, name) prefix##name
#define REAL(name) JOIN(__real_, name)
#define WRAP(type, name, ...) type REAL(name)(__VA_ARGS__); type JOIN(__wrap_, name)(__VA_ARGS__)

// An unlock and an uncontended lock are inlined into their callers, and are seen.
WRAP(void, MUTEX_LOCK_CONTENDED, void *mutex) {
    REAL(MUTEX_LOCK_CONTENDED)(mutex);
    __tsan_acquire(mutex);
}

WRAP(void, CONDVAR_WAIT, void *condvar, void *mutex) {
    __tsan_release(mutex);
    REAL(CONDVAR_WAIT)(condvar, mutex);
    __tsan_acquire(mutex);
}

WRAP(bool, CONDVAR_WAIT_TIMEOUT, void *condvar, void *mutex, uint64_t seconds, uint32_t nanos) {
    __tsan_release(mutex);
    bool was_woken = REAL(CONDVAR_WAIT_TIMEOUT)(condvar, mutex, seconds, nanos);
    __tsan_acquire(mutex);
    return was_woken;
}

// The real release comes before the call returns, so the initialiser has to go unchecked.
WRAP(void, ONCE_CALL, void *once, bool ignores_poison, void *closure, void *vtable, void *caller) {
    __tsan_release(once);
    AnnotateIgnoreWritesBegin(__FILE__, __LINE__);
    REAL(ONCE_CALL)(once, ignores_poison, closure, vtable, caller);
    AnnotateIgnoreWritesEnd(__FILE__, __LINE__);
    __tsan_acquire(once);
}

// `thread::scope` waits on a count, which is one of the three words of its record.
WRAP(void, SCOPED_THREAD_ENDS, uintptr_t *scope, bool panicked) {
    for (int word = 0; word < 3; word++) __tsan_release(scope + word);
    REAL(SCOPED_THREAD_ENDS)(scope, panicked);
}

// ThreadSanitizer ignores fences, and the last owner of an `Arc` follows its decrement with one.
static _Thread_local void *last_decremented;

WRAP(uint64_t, __tsan_atomic64_fetch_sub, void *count, uint64_t amount, int order) {
    last_decremented = count;
    return REAL(__tsan_atomic64_fetch_sub)(count, amount, order);
}

WRAP(void, __tsan_atomic_thread_fence, int order) {
    REAL(__tsan_atomic_thread_fence)(order);
    if (order == __ATOMIC_ACQUIRE && last_decremented) __tsan_acquire(last_decremented);
    last_decremented = 0;
}
