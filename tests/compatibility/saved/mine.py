import hcopt


def guess(study, time_limit_s, seed):
    return hcopt.screen(study, max_evaluations=2, time_limit_s=time_limit_s, seed=seed)
