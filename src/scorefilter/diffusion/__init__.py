"""The parts of a diffusion model: schedules, denoisers, guidance, samplers and losses.

The forward process is Z_τ = α(τ) Z₀ + β(τ) ζ with ζ ~ N(0, I). Its time τ runs from 0, the data,
to 1, the noise. Throughout, z is (samples, dim), and `tau` is a tensor that broadcasts against it.
"The paper" is Bao, Zhang and Zhang (2023), arXiv 2306.09282.
"""
