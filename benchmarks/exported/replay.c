/* Feeds a controller the observations on stdin. For each it writes the status, the seconds that
 * the step took and the control. All are raw doubles. */

#define _POSIX_C_SOURCE 199309L

#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "controller.h"

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

int main(void)
{
    /* On the heap, where Valgrind sees a read past either end. */
    controller_t *memory = malloc(sizeof *memory);
    double observation[CONTROLLER_OBSERVATION_SIZE], answer[2 + CONTROLLER_CONTROL_SIZE] = {0};

    if (!memory)
        return 1;
    controller_init(memory);
    while (fread(observation, sizeof observation, 1, stdin)) {
        double start = now();
        answer[0] = controller_step(memory, observation, answer + 2);
        answer[1] = now() - start;
        fwrite(answer, sizeof answer, 1, stdout);
    }
    free(memory);
    return 0;
}
