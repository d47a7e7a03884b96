"""The interface at which the method meets a model, and what can be said of any model.

The method (`sampling`, `estimator`, `optimizer`) draws random inputs and asks for states and gradients. A model (a PDE
in `steady`, or a user's code in `simulator`) supplies them. Each side imports this subpackage, and never the other.

Shapes: C controls, B samples, m numbers in a control, k of them on a level, and n numbers in a state.
"""
