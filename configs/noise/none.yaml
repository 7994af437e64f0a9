# @package _global_
noise: null
