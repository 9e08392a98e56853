"""An env as its own model, for `MPCAgent.from_env(env, model="env")`.

`anatomy` finds the numbers that an env holds, and `private` copies it. `trials` plays some copies,
to learn which numbers change and to check a model against. The model is the env's own `step`:
compiled by `traced` where that passes the check, and else called by `copies`. `binding` chooses.
"""
