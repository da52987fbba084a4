/* An extension whose planner hooks chain as usual, except for the one that neighbour.fails_in names.
 * It also gives a join of two tables the rows in neighbour.join_rows, in the way that pg_hint_plan does,
 * and raises a notice for each subtransaction. */

#include "postgres.h"

#include "access/xact.h"
#include "fmgr.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/plancat.h"
#include "optimizer/planner.h"
#include "utils/guc.h"
#include "utils/selfuncs.h"

PG_MODULE_MAGIC;

void _PG_init(void);

static get_relation_info_hook_type previous_info;
static get_relation_stats_hook_type previous_stats;
static set_rel_pathlist_hook_type previous_rel;
static set_join_pathlist_hook_type previous_join;
static create_upper_paths_hook_type previous_upper;

static void enter(const char *hook)
{
    const char *failing = GetConfigOption("neighbour.fails_in", true, false);

    if (failing != NULL && strcmp(failing, hook) == 0)
        ereport(ERROR, errcode(MAKE_SQLSTATE('Z', 'N', '0', '0', '1')), errmsg("failed in %s", hook),
                errdetail("a detail"), errhint("a hint"), errcontext("a context"),
                err_generic_string(PG_DIAG_TABLE_NAME, "a table"));
}

static void on_info(PlannerInfo *root, Oid relation, bool is_parent, RelOptInfo *rel)
{
    if (previous_info)
        previous_info(root, relation, is_parent, rel);
    enter("info");
}

static bool on_stats(PlannerInfo *root, RangeTblEntry *entry, AttrNumber column, VariableStatData *data)
{
    enter("stats");
    return previous_stats && previous_stats(root, entry, column, data);
}

static void on_rel(PlannerInfo *root, RelOptInfo *rel, Index index, RangeTblEntry *entry)
{
    if (previous_rel)
        previous_rel(root, rel, index, entry);
    enter("rel");
}

static void on_join(PlannerInfo *root, RelOptInfo *join, RelOptInfo *outer, RelOptInfo *inner, JoinType type,
                    JoinPathExtraData *extra)
{
    if (previous_join)
        previous_join(root, join, outer, inner, type, extra);
    enter("join");
}

static void on_upper(PlannerInfo *root, UpperRelationKind stage, RelOptInfo *input, RelOptInfo *output, void *extra)
{
    if (previous_upper)
        previous_upper(root, stage, input, output, extra);
    enter("upper");
}

static RelOptInfo *search_joins(PlannerInfo *root, int levels, List *rels)
{
    const char *rows = GetConfigOption("neighbour.join_rows", true, false);
    RelOptInfo *left = linitial(rels), *right = lsecond(rels);

    if (rows != NULL && levels == 2 && left->reloptkind == RELOPT_BASEREL && right->reloptkind == RELOPT_BASEREL)
    {
        Relids both = bms_union(left->relids, right->relids);
        SpecialJoinInfo inner = {.type = T_SpecialJoinInfo, .jointype = JOIN_INNER,
                                 .min_lefthand = left->relids, .min_righthand = right->relids,
                                 .syn_lefthand = left->relids, .syn_righthand = right->relids};
        RelOptInfo *join;

#if PG_VERSION_NUM >= 160000
        build_join_rel(root, both, left, right, &inner, NIL, NULL)->rows = atof(rows);
#else
        build_join_rel(root, both, left, right, &inner, NULL)->rows = atof(rows);
#endif
        join = make_join_rel(root, left, right);
        set_cheapest(join);
        return join;
    }
    return standard_join_search(root, levels, rels);
}

static void on_subtransaction(SubXactEvent event, SubTransactionId own, SubTransactionId parent, void *argument)
{
    if (event == SUBXACT_EVENT_START_SUB)
        ereport(NOTICE, errmsg("a subtransaction began"));
}

void _PG_init(void)
{
    RegisterSubXactCallback(on_subtransaction, NULL);
    join_search_hook = search_joins;
    previous_info = get_relation_info_hook;
    previous_stats = get_relation_stats_hook;
    previous_rel = set_rel_pathlist_hook;
    previous_join = set_join_pathlist_hook;
    previous_upper = create_upper_paths_hook;
    get_relation_info_hook = on_info;
    get_relation_stats_hook = on_stats;
    set_rel_pathlist_hook = on_rel;
    set_join_pathlist_hook = on_join;
    create_upper_paths_hook = on_upper;
}
