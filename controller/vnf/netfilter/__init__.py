"""The little of netfilter that the `nft` tool cannot reach, spoken over netlink."""
