"""The table of Dempster, Laird and Rubin (1977): EM's error shrinks by a constant factor."""

import genem

COUNTS = [125, 18, 20, 34]
LIMIT = (15 + 53809**0.5) / 394  # the root of the score equation


def main() -> None:
    model, params = genem.models.FourCandidates(), {"theta": 0.5}
    print("update  theta        error        ratio")
    for update in range(1, 9):
        error = LIMIT - params["theta"]
        params = genem.step(model, params, COUNTS)
        remaining = LIMIT - params["theta"]
        print(f"{update:6}  {params['theta']:.9f}  {remaining:.9f}  {remaining / error:.4f}")
    print(f" limit  {LIMIT:.9f}")


if __name__ == "__main__":
    main()
