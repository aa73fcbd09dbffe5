"""What to do about a flaw, in the arguments of the call that made the posterior."""

RICHER_MODEL = {
    "identify": "run identify with more effort, and with no state_dim or a larger one",
    "fit": "give the model a larger state_dim, or fit with more num_iterations",
    "smooth": "give the model a larger state_dim, or learn its hyper-parameters first",
    "physics": "add what the equations miss, or try process_noise= or unknown=, and keep the "
    "model whose free run on held-out rows is best",
}
OTHER_INPUT = {
    "identify": "run identify with more effort, on data in which it moves more",
    "fit": "set the model's input_delay, or give it a larger state_dim",
    "smooth": "set the model's input_delay, or give it a larger state_dim",
    "physics": "check the model's input_delay and hold, and how that input enters the equations",
}
WIDER_BAND = {
    "identify": "add data like this to y and u, and run identify again",
    "fit": "add data like this to y and u, and fit again",
    "smooth": "raise the model's noises, or learn them first",
    "physics": "allow for disturbances with process_noise=, or add data like this and fit again",
}
