"""An env as its own model, for `MPCAgent.from_env(env, model="env")`.

`snapshots` plays plans on `private` copies, in `isolation`, and serves any env. Where
`introspection` and `trials` find a vector of states, `traced` compiles a `stepper` instead.
`binding` chooses.
"""
