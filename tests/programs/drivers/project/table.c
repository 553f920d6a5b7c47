/* A shared library whose table is scrambled without a lock. */
static volatile unsigned table[8] = {1, 2, 3, 4, 5, 6, 7, 8};

void scramble(unsigned thread) {
    for (unsigned i = 0; i < 2000; i++) table[i % 8] = table[(i + thread) % 8] * 31 + table[i % 8] + thread;
}

unsigned signature(void) {
    unsigned sum = 0;
    for (int i = 0; i < 8; i++) sum = sum * 33 + table[i];
    return sum;
}
