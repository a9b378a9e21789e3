"""Train PPO on the Segway behind the batched filter. It never falls, even while it knows nothing."""

from stable_baselines3 import PPO

from pncbf_gym import evaluate
from pncbf_gym.sb3 import SafetyCallback, make_filtered_vec_env

env = make_filtered_vec_env("pncbf_gym/Segway-v0", n_envs=32, seed=0, correction_penalty=0.05)
callback = SafetyCallback()
model = PPO("MlpPolicy", env, n_steps=256, batch_size=512, seed=0, device="cpu", verbose=1)
model.learn(40_000, callback)
print(f"Violations in training: {callback.violations}")

for name, result in evaluate("pncbf_gym/Segway-v0", agent=model, episodes=50).items():
    print(f"The trained agent, {name}: {result['unsafe_fraction']:.0%} of episodes unsafe")
