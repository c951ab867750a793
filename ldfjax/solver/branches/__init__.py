"""Branch models: the equations of a branch, and their derivatives.

A model is a module. The method and the drivers take it as an argument, and use these names:

    Bus, Jacobian   the records of a row's data, and of its linearised equations
    IS_LINEAR       whether the equations are
    elimination     the module of `kkt` that eliminates a branch with that Jacobian
    equations       the branch's terms in the KKT conditions, at a point
    linearise       their Jacobian
    multiply        that Jacobian times a step
    lagrangian      the model's term of the Lagrangian, whose gradient those terms are
    with_folded     a row's data, once the subtrees without offers are folded into it
    certificate     its part of a proof of infeasibility
"""
