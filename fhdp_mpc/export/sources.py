"""The C header and the example."""

from fhdp_mpc.export.interface import CODES, NO_INVERSE, Interface
from fhdp_mpc.export.routines import BAD_INPUT
from fhdp_mpc.export.targets import Target
from fhdp_mpc.solver.solution import Status

FORMAT = 2  # in 1, NAME_applied took the problem's units
SIGNATURE = "A model-predictive controller from fhdp-mpc."  # by which a later export knows it

_MEANINGS = {
    Status.CONVERGED: "the plan is a local optimum",
    Status.ITERATION_LIMIT: "the step's iterations are spent, which is routine",
    Status.STALLED: "no step helps, or a constraint cannot be met",
    Status.FAILED: "the model gave NaN or inf; the last good plan gives the control",
}

_HEADER = """\
/* {signature} Link with {name}.o and the maths library.
 * Target: {target} */

#ifndef FHDP_{name}_H
#define FHDP_{name}_H

#ifdef __cplusplus
extern "C" {{
#endif

#define {upper}_FORMAT {format}
#define {upper}_OBSERVATION_SIZE {it.observation_size} /* what {name}_step takes */
#define {upper}_CONTROL_SIZE {it.action_size} /* and gives */
#define {upper}_STATE_SIZE {it.state_size}
#define {upper}_HORIZON {it.horizon}

/* Statuses. A setter returns 0, or else {upper}_BAD_INPUT and changes nothing. */
enum {{
{statuses}
    {upper}_BAD_INPUT = {bad_input}, /* such as NaN or inf */
    {upper}_NO_INVERSE = {no_inverse} /* UDP cannot run the dynamics backward */
}};

/* All its memory: {it.size} bytes, which is too much for most stacks. It may be copied. */
typedef struct {name}_t {{
    double memory[{words}];
}} {name}_t;

{functions}

#ifdef __cplusplus
}}
#endif

#endif
"""

_EXAMPLE = """\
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


def header(interface: Interface, target: Target) -> str:
    upper = interface.name.upper()
    functions = [f"/* {each.comment} */\n{each.declaration}" for each in interface.routines]
    return _HEADER.format(
        signature=SIGNATURE,
        it=interface,
        name=interface.name,
        upper=upper,
        target=", ".join(filter(None, (target.triple, target.cpu))),
        format=FORMAT,
        statuses="\n".join(
            f"    {upper}_{status.name} = {CODES[status]}, /* {meaning} */"
            for status, meaning in _MEANINGS.items()
        ),
        bad_input=BAD_INPUT,
        no_inverse=NO_INVERSE,
        words=interface.size // 8,
        functions="\n\n".join([*functions, *(f"/* {note} */" for note in interface.notes)]),
    )


def example(name: str) -> str:
    return _EXAMPLE.format(name=name, upper=name.upper())
