/* One control step of an acados solver, for a single call from Python. */

#include <string.h>

#include "acados_c/ocp_nlp_interface.h"

struct step {
    ocp_nlp_solver *solver;
    ocp_nlp_in *in;
    ocp_nlp_out *out;
    double *state;
    double *control;
    double *scratch; /* room for all the plan's states, or all its controls */
    double *tally;   /* steps so far, and their seconds by the solver's own clock */
};

static void shift(struct step *step, const char *field, int size, int stages)
{
    ocp_nlp_get_all(step->solver, step->in, step->out, field, step->scratch);
    memmove(step->scratch, step->scratch + size, sizeof(double) * size * (stages - 1));
    ocp_nlp_set_all(step->solver, step->in, step->out, field, step->scratch);
}

int iterate(struct step *step)
{
    ocp_nlp_config *config = step->solver->config;
    ocp_nlp_dims *dims = step->solver->dims;

    ocp_nlp_constraints_model_set(config, dims, step->in, step->out, 0, "lbx", step->state);
    ocp_nlp_constraints_model_set(config, dims, step->in, step->out, 0, "ubx", step->state);
    int status = ocp_nlp_solve(step->solver, step->in, step->out);
    ocp_nlp_out_get(config, dims, step->out, 0, "u", step->control);

    double seconds;
    ocp_nlp_get(step->solver, "time_tot", &seconds);
    step->tally[0] += 1;
    step->tally[1] += seconds;
    return status;
}

int shift_and_iterate(struct step *step)
{
    ocp_nlp_dims *dims = step->solver->dims;

    shift(step, "x", dims->nx[0], dims->N + 1);
    shift(step, "u", dims->nu[0], dims->N);
    return iterate(step);
}
