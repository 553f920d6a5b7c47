/* Hooks that log their calls. Built without hooks and linked into a program, they take the runtime's place. */
#include "hook_log.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CAPACITY 1024

static struct { enum kind kind; const char *start; size_t size; } entries[CAPACITY];
static size_t count;

static void note(enum kind kind, const void *start, size_t size) {
    if (count == CAPACITY) abort();
    entries[count].kind = kind;
    entries[count].start = start;
    entries[count++].size = size;
}

void clear_log(void) { count = 0; }

void expect_hook(const char *statement, enum kind kind, const volatile void *address) {
    for (size_t i = 0; i < count; i++)
        if (entries[i].kind == kind && (size_t)address - (size_t)entries[i].start < entries[i].size) return;
    fprintf(stderr, "no hook of kind %d for: %s\n", kind, statement);
    exit(1);
}

#define SIZED(n)                                                    \
    void __tsan_read##n(void *at) { note(READ, at, n); }            \
    void __tsan_write##n(void *at) { note(WRITE, at, n); }          \
    void __tsan_unaligned_read##n(void *at) { note(READ, at, n); }  \
    void __tsan_unaligned_write##n(void *at) { note(WRITE, at, n); }
SIZED(1) SIZED(2) SIZED(4) SIZED(8) SIZED(16)

void __tsan_init(void) {}
void __tsan_read_range(void *at, size_t size) { note(READ, at, size); }
void __tsan_write_range(void *at, size_t size) { note(WRITE, at, size); }
void __tsan_atomic_thread_fence(int order) { note(FENCE, NULL, 1); }
int __tsan_atomic32_fetch_add(int *at, int value, int order) { return note(ATOMIC, at, 4), (*at += value) - value; }

void *__real_memmove(void *, const void *, size_t);
void *__real_memset(void *, int, size_t);
int __real_memcmp(const void *, const void *, size_t);
size_t __real_strlen(const char *);

#define COPY(name) \
    void *name(void *to, const void *from, size_t n) { return note(READ, from, n), note(WRITE, to, n), __real_memmove(to, from, n); }
COPY(__wrap_memcpy) COPY(__wrap_memmove) COPY(__tsan_memcpy) COPY(__tsan_memmove)

#define FILL(name) void *name(void *to, int byte, size_t n) { return note(WRITE, to, n), __real_memset(to, byte, n); }
FILL(__wrap_memset) FILL(__tsan_memset)

#define COMPARE(name) \
    int name(const void *a, const void *b, size_t n) { return note(READ, a, n), note(READ, b, n), __real_memcmp(a, b, n); }
COMPARE(__wrap_memcmp) COMPARE(__wrap_bcmp) COMPARE(__wrap_strncmp)

size_t __wrap_strlen(const char *text) { return note(READ, text, 1), __real_strlen(text); }
int __wrap_strcmp(const char *a, const char *b) { return __wrap_memcmp(a, b, __real_strlen(b) + 1); }
char *__wrap_strcpy(char *to, const char *from) { return __wrap_memcpy(to, from, __real_strlen(from) + 1); }
char *__wrap_strncpy(char *to, const char *from, size_t n) { return __wrap_strcpy(__wrap_memset(to, 0, n), from); }
