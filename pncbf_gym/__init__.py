from pncbf_gym.envs.registration import register_built_ins
register_built_ins()
