"""The C header and the example."""

from fhdp_mpc.export.interface import CODES, NO_INVERSE
from fhdp_mpc.export.maps import Maps
from fhdp_mpc.export.routines import BAD_INPUT, Module
from fhdp_mpc.export.targets import Target
from fhdp_mpc.lowering.program import Program
from fhdp_mpc.solver.solution import Status

FORMAT = 2  # in 1, NAME_applied took the problem's units
SIGNATURE = "A model-predictive controller from fhdp-mpc."  # by which a later export knows it

_MEANINGS = {
    Status.CONVERGED: "the plan is a local optimum",
    Status.ITERATION_LIMIT: "the step's iterations are spent, which is routine",
    Status.STALLED: "no step helps, or a constraint cannot be met",
    Status.FAILED: "the model gave NaN or inf; the last good plan gives the control",
}


def header(module: Module, program: Program, maps: Maps, target: Target) -> str:
    name, upper, size = module.name, module.name.upper(), module.image.size
    statuses = "\n".join(
        f"    {upper}_{status.name} = {CODES[status]}, /* {meaning} */"
        for status, meaning in _MEANINGS.items()
    )
    declared = [f"/* {each.comment} */\n{each.declaration}" for each in module.routines]
    functions = "\n\n".join([*declared, *(f"/* {note} */" for note in module.notes)])
    return f"""\
/* {SIGNATURE} Link with {name}.o and the maths library.
 * Target: {", ".join(filter(None, (target.triple, target.cpu)))} */

#ifndef FHDP_{name}_H
#define FHDP_{name}_H

#ifdef __cplusplus
extern "C" {{
#endif

#define {upper}_FORMAT {FORMAT}
#define {upper}_OBSERVATION_SIZE {maps.observation_size} /* what {name}_step takes */
#define {upper}_CONTROL_SIZE {maps.action_size} /* and gives */
#define {upper}_STATE_SIZE {program.observed_size}
#define {upper}_HORIZON {program.horizon}

/* Statuses. A setter returns 0, or else {upper}_BAD_INPUT and changes nothing. */
enum {{
{statuses}
    {upper}_BAD_INPUT = {BAD_INPUT}, /* such as NaN or inf */
    {upper}_NO_INVERSE = {NO_INVERSE} /* UDP cannot run the dynamics backward */
}};

/* All its memory: {size} bytes, which is too much for most stacks. It may be copied. */
typedef struct {name}_t {{
    double memory[{size // 8}];
}} {name}_t;

{functions}

#ifdef __cplusplus
}}
#endif

#endif
"""


def example(name: str) -> str:
    upper = name.upper()
    return f"""\
/* cc {name}_example.c {name}.o -lm -o {name}_example */

#include <stdio.h>

#include "{name}.h"

static {name}_t memory;

int main(void)
{{
    double observation[{upper}_OBSERVATION_SIZE] = {{0}};
    double control[{upper}_CONTROL_SIZE];

    {name}_init(&memory);
    for (int step = 0; step < 3; step++) {{
        /* Read the sensors into `observation` here. */
        int status = {name}_step(&memory, observation, control);
        if (status < 0) {{
            fprintf(stderr, "step %d gave no control: status %d\\n", step, status);
            return 1;
        }}
        /* Send `control` to the actuators here. */
        printf("step %d, status %d, control", step, status);
        for (int i = 0; i < {upper}_CONTROL_SIZE; i++)
            printf(" %g", control[i]);
        printf("\\n");
    }}
    return 0;
}}
"""
