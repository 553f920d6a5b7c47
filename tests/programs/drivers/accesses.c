/* Accesses that compilers like to leave without a hook. This is both C and C++. */
#include <stdio.h>
#include <string.h>

#include "hook_log.h"
#ifdef __cplusplus
#include <algorithm>
#include <string>
static_assert(std::char_traits<char>::compare("ab", "ac", 2) < 0 && __builtin_strlen("abc") == 3, "constant");
#endif

#define CHECK(statement, kind, address) (clear_log(), (void)(statement), expect_hook(#statement, kind, address))

struct large { char bytes[200]; } large_to, large_from;
struct __attribute__((packed)) { char pad; long value; } packed;
char to[64], from[64];
int counter, result, narrow[64];
long wide[64];

static void widen(void) {
    for (int i = 0; i < 64; i++) wide[i] = narrow[i];
}

int main(void) {
    CHECK(counter += 1, READ, &counter);
    CHECK(counter += 1, WRITE, &counter);
    CHECK(packed.value = 1, WRITE, (char *)&packed + 8);
    CHECK(large_to = large_from, READ, &large_from.bytes[199]);
    CHECK(large_to = large_from, WRITE, &large_to.bytes[199]);
    CHECK(widen(), WRITE, &wide[31]);
    CHECK(__atomic_fetch_add(&counter, 1, __ATOMIC_RELAXED), ATOMIC, &counter);
    CHECK(__atomic_thread_fence(__ATOMIC_SEQ_CST), FENCE, NULL);
    CHECK(__sync_synchronize(), FENCE, NULL);

    CHECK(memcpy(to, from, 24), READ, &from[23]);
    CHECK(memmove(to, from, 24), WRITE, &to[23]);
    CHECK(memset(to, 0, 24), WRITE, &to[23]);
    CHECK(__builtin_memcpy(to, from, 24), WRITE, &to[23]);
    CHECK(__builtin_memmove(to, from, 24), READ, &from[23]);
    CHECK(__builtin_memset(to, 0, 24), WRITE, &to[23]);
    CHECK(result = memcmp(to, from, 4) == 0, READ, &from[3]);
    CHECK(result = memcmp(to, from, 16) == 0, READ, &from[15]);
    CHECK(result = memcmp(to, from, 24), READ, &from[23]);
    CHECK(strcpy(to, "abcdef"), WRITE, &to[5]);
    CHECK(strncpy(to, "abcdef", 12), WRITE, &to[11]);
    CHECK(result = strcmp(to, "a"), READ, to);
    CHECK(result = strncmp(to, "ab", 2) == 0, READ, to);
    CHECK(result = (int)strlen(to), READ, to);
#ifdef __cplusplus
    CHECK(std::copy(from, from + 24, to), WRITE, &to[23]);
    CHECK(std::fill(to, to + 24, 'x'), WRITE, &to[23]);
#endif
    puts("all hooked");
    return 0;
}
