/* word_count THREADS CHUNKS: counts the words of generated text. Threads take 256 KiB chunks from a shared
 * counter, count into tables of their own, and merge those at the end. The result depends on CHUNKS alone. */
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { CHUNK = 256 << 10, VOCABULARY = 8192, SLOTS = 4 * VOCABULARY, LONGEST = 8, MOST_THREADS = 64 };

struct entry {
    char word[LONGEST];
    uint64_t count;
};

static long chunks, next_chunk;
static struct entry total[SLOTS];
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

/* Gives the length. Low word numbers are the commoner, and the shorter. */
static size_t generate(char *text, uint64_t state)
{
    size_t length = 0;
    while (length < CHUNK - LONGEST) {
        state = state * 6364136223846793005 + 1442695040888963407;
        for (uint64_t word = 1 + (state >> 40) % VOCABULARY * ((state >> 20) % VOCABULARY) / VOCABULARY; word; word /= 7)
            text[length++] = 'a' + word % 7;
        text[length++] = ' ';
    }
    return length;
}

static void add(struct entry *table, const char word[LONGEST], uint64_t count)
{
    uint64_t hash;
    memcpy(&hash, word, LONGEST);
    size_t slot = (hash * 0x9e3779b97f4a7c15 >> 40) % SLOTS;
    while (table[slot].count && memcmp(table[slot].word, word, LONGEST)) slot = (slot + 1) % SLOTS;
    memcpy(table[slot].word, word, LONGEST);
    table[slot].count += count;
}

static long take_chunk(void)
{
    pthread_mutex_lock(&lock);
    long chunk = next_chunk++;
    pthread_mutex_unlock(&lock);
    return chunk;
}

static void *work(void *unused)
{
    struct entry *own = calloc(SLOTS, sizeof *own);
    char *text = malloc(CHUNK);
    if (!own || !text) exit(1);
    for (long chunk; (chunk = take_chunk()) < chunks;) {
        for (size_t at = 0, length = generate(text, chunk); at < length; at++) {
            char word[LONGEST] = {0};
            for (int letters = 0; text[at] != ' '; at++) word[letters++] = text[at];
            add(own, word, 1);
        }
    }
    pthread_mutex_lock(&lock);
    for (int slot = 0; slot < SLOTS; slot++)
        if (own[slot].count) add(total, own[slot].word, own[slot].count);
    pthread_mutex_unlock(&lock);
    free(own);
    free(text);
    return unused;
}

int main(int argc, char **argv)
{
    long threads;
    if (argc != 3 || (threads = atol(argv[1])) < 1 || threads > MOST_THREADS || (chunks = atol(argv[2])) < 1) return 2;
    pthread_t handles[MOST_THREADS];
    for (long t = 0; t < threads; t++) pthread_create(&handles[t], NULL, work, NULL);
    for (long t = 0; t < threads; t++) pthread_join(handles[t], NULL);

    unsigned long long words = 0, different = 0, commonest = 0;
    for (int slot = 0; slot < SLOTS; slot++) {
        words += total[slot].count;
        different += total[slot].count != 0;
        if (total[slot].count > commonest) commonest = total[slot].count;
    }
    printf("%llu words, %llu different, the commonest %llu times\n", words, different, commonest);
}
