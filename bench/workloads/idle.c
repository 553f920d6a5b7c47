/* Says that it runs, and ends with its input. */
#include <unistd.h>

int main(void) {
    char byte;
    if (write(1, "ready\n", 6) != 6) return 1;
    return read(0, &byte, 1) < 0;
}
