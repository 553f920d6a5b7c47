/* What threads see of one another under --policy dthreads. */
#include "check.h"

#include <fcntl.h>
#include <irs.h>
#include <sched.h>
#include <sys/mman.h>

enum { THREADS = 4, PAGE = 4096 };

static pthread_mutex_t locks[THREADS];
static pthread_barrier_t barrier;

/* Neighbouring bytes, wherever they lie, are merged. */
static volatile char globals[3 * PAGE], *bytes;
static void *write_every_fourth(void *self) {
    for (size_t index = (long)self; index < sizeof globals; index += THREADS) bytes[index] = 1 + (long)self;
    CHECK(bytes[((long)self + 1) % THREADS] == 0);
    pthread_barrier_wait(&barrier);
    for (size_t index = 0; index < sizeof globals; index++) CHECK(bytes[index] == 1 + index % THREADS);
    return NULL;
}
static void *merge_in(void *place) {
    bytes = place;
    together(THREADS, write_every_fourth);
    CHECK(bytes[sizeof globals - 1] == THREADS);
    return NULL;
}
static void *merge_in_own_stack(void *unused) { return merge_in((char[sizeof globals]){0}); }
static void *map_zeroes(void *unused) {
    return mmap(NULL, sizeof globals, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}
static void merging(void) {
    void *mapped_before = map_zeroes(NULL);
    pthread_barrier_init(&barrier, NULL, THREADS);
    merge_in((void *)globals), merge_in(calloc(1, sizeof globals)), merge_in(mapped_before);
    merge_in_own_stack(NULL), join(spawn(merge_in_own_stack, 0));
    merge_in((void *)join(spawn(map_zeroes, 0)));
    CHECK(munmap((void *)bytes, sizeof globals) == 0);
}

/* In a race, the later thread in the token's order wins. */
static volatile long contested;
static void *write_own_number(void *self) { return contested = 10 + (long)self, NULL; }
static void racing(void) {
    together(THREADS, write_own_number);
    CHECK(contested == 10 + THREADS - 1);
}

/* Blocks go round from thread to thread, and more pages are written than a view keeps. */
static long *mailbox;
static void *pass_blocks(void *self) {
    for (long round = 0; round < 12; round++) {
        long words = round == 5 && !self ? 600000 : 30000 + round, *made = malloc(words * sizeof *made);
        for (long index = 0; index < words; index++) made[index] = words - index;
        pthread_mutex_lock(&locks[0]);
        long *taken = mailbox;
        mailbox = made;
        pthread_mutex_unlock(&locks[0]);
        for (long index = 0; taken && index < *taken; index++) CHECK(taken[index] == *taken - index);
        free(taken);
    }
    return NULL;
}
static void heap(void) { together(THREADS, pass_blocks); }

/* One thread opens a file, the kernel writes into another's view, and all share one stream. */
static FILE *stream;
static char text[2 * PAGE];
static void *open_stream(void *unused) { return stream = fopen("views.txt", "w+"); }
static void *write_stream(void *self) {
    CHECK(fclose(fopen("views.txt", "r")) == 0);
    return fprintf(stream, "<%ld", (long)self), fputc('>', stream), NULL;
}
static void *read_back(void *unused) { return (void *)pread(fileno(stream), text + PAGE - 2, PAGE, 0); }
static void *map_back(void *unused) { return mmap(NULL, PAGE, PROT_READ, MAP_PRIVATE, fileno(stream), 0); }
static void files(void) {
    CHECK(join(spawn(open_stream, 0)));
    together(THREADS, write_stream);
    fflush(NULL);
    CHECK(together(1, read_back) == 3 * THREADS && !strcmp(text + PAGE - 2, "<0<1<2<3>>>>"));
    CHECK(!strcmp((char *)together(1, map_back), text + PAGE - 2));
    CHECK(fclose(stream) == 0 && unlink("views.txt") == 0);
}

/* Sections under different locks, some of them nested, lose no update. */
static long sums[THREADS], nested_sum;
static void *add_under_locks(void *self) {
    for (long round = 0; round < 30; round++) {
        long own = 1 + ((long)self + round) % (THREADS - 1);
        pthread_mutex_lock(&locks[own]);
        sums[own]++;
        if ((round + (long)self) % 5 == 0) pthread_mutex_lock(&locks[0]), nested_sum++, pthread_mutex_unlock(&locks[0]);
        sums[own]++;
        pthread_mutex_unlock(&locks[own]);
    }
    return NULL;
}
static void groups(void) {
    together(THREADS, add_under_locks);
    CHECK(sums[1] == 80 && sums[2] == 80 && sums[3] == 80 && nested_sum == 24);
}

/* A thread that skips sees no commit until its own phase, and loses none of its writes. */
static volatile long ticks[2];
static void *skip_or_tick(void *self) {
    if (self) {
        for (int round = 0; round < 10; round++) ticks[0]++, sched_yield();
        return NULL;
    }
    irs_skip(5);
    ticks[1] = 7;
    for (int look = 0; look < 3000000; look++) CHECK(ticks[0] == 0);
    sched_yield();
    return (void *)ticks[0];
}
static void skipping(void) { CHECK(together(2, skip_or_tick) == 6 && ticks[0] == 10 && ticks[1] == 7); }

/* The same, if it asks within a critical section. */
static void *skip_in_section_or_tick(void *self) {
    if (self) return skip_or_tick(self);
    pthread_mutex_lock(&locks[0]), irs_skip(5), pthread_mutex_unlock(&locks[0]);
    return (void *)ticks[0];
}
static void skipping_later(void) {
    for (int round = 0; round < 8; round++) ticks[0] = 0, CHECK(together(2, skip_in_section_or_tick) == 1);
}

/* Two threads take turns by a flag alone. */
static volatile long volley;
static void *spin_for_turn(void *self) {
    for (long round = (long)self; round < 4; round += 2) {
        while (volley != round) {}
        volley++;
    }
    return NULL;
}
static void spinning(void) {
    together(2, spin_for_turn);
    CHECK(volley == 4);
}

/* A loop whose registers repeat, while it counts in memory, is no spin. */
static volatile long counted;
static void *count_in_memory(void *self) {
    if (self) return sched_yield(), (void *)counted;
    counted = 40000000;
    __asm__ volatile("1: subq $1, %0; cmpq $0, %0; setne %%al; test %%al, %%al; jnz 1b" : "+m"(counted) : : "al", "cc");
    return NULL;
}
static void counting(void) { CHECK(together(2, count_in_memory) == 0); }

MAIN(CASE(merging), CASE(racing), CASE(heap), CASE(files), CASE(groups), CASE(skipping), CASE(skipping_later),
     CASE(spinning), CASE(counting))
