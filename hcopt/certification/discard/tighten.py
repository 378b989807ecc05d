"""Where a node's program is furthest from the power flow, and narrowing the intervals there."""

from hcopt.certification.discard.cuts import ABOVE, height, nearest_in_box, seed_limit, seed_quantity
from hcopt.certification.discard.memory import Memory, tree_of
from hcopt.certification.discard.ranges import HIGH, LOW, VOLTAGE
from hcopt.certification.discard.relax import narrow, seeded_bound
from hcopt.flow.sweep import clear_seeds, squared
from hcopt.jit import inlined, kernel
from hcopt.screening.controls import Controls
from hcopt.screening.pool import HELD, ROWS
from hcopt.screening.rows import spread_over_columns
from hcopt.simplex import proven_maximum, solve
from hcopt.states.judge import Cases, split_case


@kernel
def weigh_errors(cases: Cases, controls: Controls, memory: Memory, level: int) -> float:
    """Set each step's weight from the duals, and estimate the MW by which the planes above lift the bound."""
    pool, states, program, total = memory.pool, memory.states, memory.program, 0.0
    dearest, worst = 1e-3, 1e-9
    for index in range(pool.counts[ROWS]):
        dearest, worst = max(dearest, pool.rows[index].dual), max(worst, pool.rows[index].excess)
    for state in range(pool.counts[HELD]):
        tree, box, binds = tree_of(memory, state), states.box[state], False
        clear_seeds(tree, pool.prices)
        for index in range(pool.counts[ROWS]):
            row = pool.rows[index]
            # A limit that is badly broken, though its row does not even bind, has the widest box of all.
            weight = max(row.dual, dearest * row.excess / worst if row.excess > worst / 2 else 0.0)
            if row.case == pool.held[state] and weight > 0:
                seed_limit(cases, tree, box, row, weight, pool.prices)
                binds = True
        for index in range(program.row_count[0] if level else 0):
            if memory.source[index] < -1 and program.multiplier[index] > 0:
                split = memory.levels[-2 - memory.source[index]]
                if split.state == state:
                    weight = program.multiplier[index] if split.end == HIGH else -program.multiplier[index]
                    seed_quantity(pool.prices[split.position], split.quantity, weight)
                    binds = True
        states.weight[state, : tree.size[0]] = 0.0
        if binds:
            seeded_bound(cases, controls, memory, state)
            for position in range(1, tree.size[0]):
                states.weight[state, position] = abs(pool.prices[position].current)
                total += max(-pool.prices[position].current, 0.0) * _error_at_point(memory, state, position)
    return total


@kernel
def tighten(cases: Cases, controls: Controls, memory: Memory, least_mw: float, most_targets: int) -> bool:
    """Minimise and maximise over the program the quantities whose width may cost most. False if nothing is left."""
    states, count = memory.states, memory.pool.counts[HELD]
    for state in range(count):
        states.tightened[state, : states.size[state, 0]] = False
    for _ in range(most_targets):
        cost, state, position, quantity = _costliest(memory, 0.0)
        if cost <= least_mw:
            break
        for other in range(1, states.size[state, 0]):  # propagation carries the result along the chain
            if states.chain[state, other] == states.chain[state, position]:
                states.tightened[state, other, quantity] = True
        for end in range(2):
            if not _push_end(cases, controls, memory, state, position, quantity, end):
                return False
        if not narrow(memory, state):
            return False
    return True


@kernel
def choose_split(memory: Memory, level: int) -> bool:
    """Fill a level with the interval to split and where; False if no interval matters."""
    states, split = memory.states, memory.levels[level]
    for state in range(memory.pool.counts[HELD]):
        states.tightened[state, : states.size[state, 0]] = False
    cost, split.state, split.position, split.quantity = _costliest(memory, 0.9)
    if cost <= 0:
        return False
    box = states.box[split.state]
    value = nearest_in_box(tree_of(memory, split.state), box, split.position)[split.quantity]
    middle = (box[split.position, split.quantity, LOW] + box[split.position, split.quantity, HIGH]) / 2
    split.at = (value + middle) / 2
    split.end, split.children = (LOW if value < middle else HIGH), 2  # each child turns it round, the first too
    return True


@kernel
def _costliest(memory: Memory, at_point: float) -> tuple[float, int, int, int]:
    """The quantity whose width costs most, summed along its chain: the cost, its state, position and kind.

    The cost blends the most that the width can do with what it does at the point, which has the part `at_point`.
    """
    states, by_chain = memory.states, memory.by_chain
    best = 0.0, 0, 0, 0
    for state in range(memory.pool.counts[HELD]):
        size, box = states.size[state, 0], states.box[state]
        by_chain[:size] = 0.0
        for position in range(size - 1, 0, -1):
            weight, chain = states.weight[state, position], max(states.chain[state, position], 0)
            if weight == 0:
                continue
            point = nearest_in_box(tree_of(memory, state), box, position)
            for quantity in range(3):
                if not states.tightened[state, position, quantity]:
                    low, high = box[position, quantity, LOW], box[position, quantity, HIGH]
                    error = (1 - at_point) * (high - low) ** 2 / 4
                    error += at_point * (high - point[quantity]) * (point[quantity] - low)
                    if quantity == VOLTAGE:
                        error *= (point[0] ** 2 + point[1] ** 2) / point[2] ** 2
                    by_chain[chain, quantity] += weight * error
                    # The step at which the sum last grew much stands for the chain.
                    if by_chain[chain, quantity] > best[0]:
                        same = (
                            best[1] == state
                            and best[3] == quantity
                            and states.chain[state, best[2]] == states.chain[state, position]
                        )
                        stays = same and 3 * weight * error < by_chain[chain, quantity]
                        best = by_chain[chain, quantity], state, best[2] if stays else position, quantity
    return best


@kernel
def _push_end(
    cases: Cases, controls: Controls, memory: Memory, state: int, position: int, quantity: int, end: int
) -> bool:
    """sign * quantity >= constant + coefficients . controls >= constant - the most of (-coefficients . controls)."""
    program, box, sign = memory.program, memory.states.box[state, position, quantity], 1.0 if end == LOW else -1.0
    clear_seeds(tree_of(memory, state), memory.pool.prices)
    seed_quantity(memory.pool.prices[position], quantity, sign)
    constant = seeded_bound(cases, controls, memory, state)
    spread_over_columns(
        memory.by_control, controls.column[split_case(cases, memory.pool.held[state])[0]], program.objective
    )
    for column in range(len(program.objective)):
        program.objective[column] = -program.objective[column]
    least = constant - proven_maximum(program, solve(program))
    if least > sign * box[end]:
        box[end] = sign * least
    return box[LOW] <= box[HIGH]


@inlined
def _error_at_point(memory: Memory, state: int, position: int) -> float:
    active, reactive, voltage = nearest_in_box(tree_of(memory, state), memory.states.box[state], position)
    roof = height(memory.states.planes[state, position, ABOVE], active, reactive, voltage)
    return roof - squared(complex(active, reactive)) / voltage
