"""The store in PostgreSQL. It needs psycopg, so nothing imports it until a URL is opened.

In sql/, tables.sql and additions.sql describe the tables. Each class has a permanent number and 64
shards, each with an owner, an epoch and a count of commits. A node has one commit under way at a
time, which is one statement. These are the dangers, each with its guard:

    A takeover between a commit's check and its end
        The check is an `UPDATE` of the node's and the shards' rows, and so holds their locks
    A transaction's commit to another node's grains, after that node has let go or died
        Each such change, or read, names that node and its epoch. The statement checks both and the
        shard's owner, and locks the node's row `FOR KEY SHARE`, which holds up its removal and its
        next epoch but not its commits
    A node that never hears how such a commit ended
        It raises its epoch, which waits for that lock, before it reads, writes or frees a shard
        again
    A failover that lost such a commit, whose changes that node has in memory
        It follows each with a commit of its own, which is then lost too
    Two nodes that expect one record to be absent
        Each takes an advisory lock for its key before any check, in one order
    A late duplicate of a batch
        The count of commits must match too
    A successor that loads old state
        It claims in one statement, and loads in later ones
    A stopped node that holds locks
        The node that marks it dead ends its sessions
    A lost commit that arrives after a read
        The node raises its epoch before it reads or writes again
    A call that is tried again though its commit went through
        The node's row says which batch was its last, and that is kept when the node is marked dead
    A read from a standby that is behind
        All of a node's connections go to a server that can be written to
    An old primary that still takes writes
        A node watches the URL's other hosts, and uses no server on an earlier timeline than it has
        seen
    A failover that lost a node's commits, claims or row
        Claims count as commits, and the store keeps the counts of the last 10,000 nodes to leave it
    A restored dump that lists the original's nodes
        Each heartbeat's row holds the object ids of its database and table, and counts only there
    A node of an older release that wakes after an upgrade
        A join names the revision of the SQL that it knows, which must be the store's
    A deposed node that answers from memory
        Each reply waits for a check that began after its call arrived
    A cancelled wait for a standby, which reports success
        einkorn closes the connection and never cancels; another's cancel gives `OutcomeUnknown`
"""
